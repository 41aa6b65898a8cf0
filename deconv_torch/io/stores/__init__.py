"""Zarr stores, which are folders and may be larger than memory."""
