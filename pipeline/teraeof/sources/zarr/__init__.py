"""Zarr: opening its stores, and fetching and decoding its chunks."""
