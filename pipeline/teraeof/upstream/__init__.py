"""Adapters for the private names of Dask, xarray and Zarr, each with a public fallback."""
