"""Zarr stores of either format: in a folder, a zip file or an object store."""
