"""The filter that needs no settings."""
