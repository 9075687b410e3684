"""The Dask passes over the data, and the one place that runs a graph."""
