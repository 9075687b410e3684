"""`dslsdp convert`: CSV, TSV and Parquet tables to zarr. It needs pyarrow, the `convert` extra."""

from importlib.util import find_spec

from dslsdp.errors import missing_extra

if find_spec("pyarrow") is None:
    raise missing_extra("dslsdp convert", "convert")
