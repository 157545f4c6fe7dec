"""What the stores that we write have in common: checksummed arrays, and the labels."""
