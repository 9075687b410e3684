"""Parquet, Arrow and text tables. They need pyarrow, which is the `convert` extra."""

from importlib.util import find_spec

from dslsdp.errors import missing_extra

if find_spec("pyarrow") is None:
    raise missing_extra("Reading or writing a table", "convert")
