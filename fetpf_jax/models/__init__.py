"""What is estimated, and how it is seen."""
