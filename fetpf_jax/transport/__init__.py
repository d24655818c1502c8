"""From weighted points to equally weighted points."""
