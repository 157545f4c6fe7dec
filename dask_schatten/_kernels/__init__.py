"""Arithmetic on blocks in memory. Nothing here knows of Dask or Zarr."""
