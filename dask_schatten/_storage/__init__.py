"""Paths, URLs and Zarr arrays: opening, reading and retrying. Nothing here knows of matrices."""
