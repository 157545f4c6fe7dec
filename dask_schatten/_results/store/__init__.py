"""The result store, a Zarr group."""
