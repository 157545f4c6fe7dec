"""Stream matrix files into row-chunked Zarr."""
