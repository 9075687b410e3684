"""NumPy mathematics that knows nothing of Dask or zarr."""
