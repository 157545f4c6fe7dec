"""Changes to blocks as they are read."""
