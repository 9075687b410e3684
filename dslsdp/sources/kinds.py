"""The kinds of input. A new one is a file with a `Kind` function, and a line in a table here.

A kind's module is imported only when such data is met, since its library may be slow or absent.
"""

import math
import os
import pickletools
import pkgutil
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dslsdp.errors import InputError, OpenItFirstError
from dslsdp.sources.columns import Table
from dslsdp.sources.parts import Parts, parts_of
from dslsdp.sources.protocol import Kind, Opened, Reading
from dslsdp.sources.readers import JoinedReader, is_real
from dslsdp.storage.ranges import each

# By class. Anything else is left to NumPy, unless it offers itself as an Arrow table.
OBJECTS = {
    "zarr.Array zarr.Group": "zarrs.finding:open_node",
    "dask.array.Array dask.dataframe.Series": "objects:open_dask_array",
    "xarray.DataArray": "xarrays:open_data_array",
    "xarray.Dataset": "xarrays:open_dataset",
    "anndata.AnnData": "single_cell:open_anndata",
    "pandas.DataFrame": "frames:open_pandas",
    "dask.dataframe.DataFrame": "dask_frames:open_dask_frame",
    "polars.DataFrame polars.LazyFrame": "frames:open_polars",
    "lance.LanceDataset": "tables.lance_sets:open_dataset",
    "torch.Tensor": "tensors:open_tensor",
    "datasets.Dataset datasets.IterableDataset": "tables.hugging_face:open_dataset",
    "datasets.DatasetDict": "tables.hugging_face:open_dataset",
}
# By the ending that `parts.py` finds. These take all the `Parts`.
TABLES = {
    ".parquet": "tables.parquet:open_parquet",
    ".arrow": "tables.ipc:open_ipc",
    ".csv .txt": "tables.parsed:open_text",
    "save_to_disk": "tables.hugging_face:open_saved",
    "Lance .lance": "tables.lance_sets:open_lance",
    "Delta": "tables.delta:open_delta",
}
# These take one `Location`, and several are stacked. Any other ending is zarr's.
ARRAYS = {
    ".npy": "numpy_files:open_npy",
    ".npz": "numpy_files:open_npz",
    ".h5ad": "single_cell:open_h5ad",
    ".fvecs .bvecs .ivecs .fbin .u8bin .i8bin": "vector_files:open_vectors",
    ".safetensors": "safetensors_files:open_safetensors",
}
# Files that another library opens, with the Python that does so.
ELSEWHERE = {
    ".tif .tiff": "import rioxarray; data = rioxarray.open_rasterio({}, chunks=True)\n"
    'dslsdp.fit(data, K, feature_axis="band")',
    ".nc .nc4": "import xarray; data = xarray.open_dataset({}, chunks={{}})\n"
    'dslsdp.fit(data, K, columns=["first_variable", "second_variable"])',
    ".h5 .hdf5": 'import h5py; data = h5py.File({})["name_of_dataset"]\ndslsdp.fit(data, K)',
    ".pt .pth": "import torch; dslsdp.fit(torch.load({}), K)",
    ".fcs": "import fcsparser; _, data = fcsparser.parse({})\ndslsdp.fit(data, K)",
    "Iceberg": "from pyiceberg.catalog import load_catalog  # the one that has {}\n"
    'dslsdp.fit(load_catalog().load_table("namespace.name").scan().to_arrow(), K)',
    "Hudi": 'data = spark.read.format("hudi").load({}).toArrow()\ndslsdp.fit(data, K)',
}


def open_any(data: object, reading: Reading, per_row: bool = False) -> Opened | Table:
    """A file with one axis among several is one vector, unless it has a value `per_row`."""
    if isinstance(data, str | os.PathLike):
        data = parts_of(data, reading.storage_options)
    if not isinstance(data, Parts):
        return _kind(kind_of(data))(data, reading)
    if recipe := _look_up(ELSEWHERE, data.ending):
        raise OpenItFirstError(
            f"dslsdp does not read {data.ending} files itself. Open it in Python:\n"
            + recipe.format(repr(data.name))
        )
    if table := _look_up(TABLES, data.ending):
        return _kind(table)(data, reading)
    kind = _kind(_look_up(ARRAYS, data.ending) or "zarrs.finding:open_store")
    opened = each(data.files[0], partial(kind, reading=reading), data.files)
    return _stacked(data, opened, per_row) if opened[1:] else opened[0]


def _kind(name: str) -> Kind:
    return pkgutil.resolve_name(f"dslsdp.sources.{name}")


def _stacked(parts: Parts, opened: list[Any], per_row: bool) -> Opened:
    if parts.ending == ".npy" and "info" in parts.left_out and (axis := _dask_axis(parts)):
        raise OpenItFirstError(
            f"The files of {parts} are slices along axis {axis}, and not runs of rows. Open it in "
            f"Python:\nimport dask.array; dslsdp.fit(dask.array.from_npy_stack({parts.name!r}), K)"
        )
    readers = [part.reader for part in opened]
    first, *others = readers = parts.filled(readers, [math.prod(r.shape) for r in readers])
    as_rows = len(first.shape) == 1 and not per_row
    same = slice(0 if as_rows else 1, None)
    for part in others:
        alike = part.dtype.kind == first.dtype.kind != "V" or all(
            is_real(one.dtype) for one in (part, first)
        )
        if not (alike and part.shape and first.shape and part.shape[same] == first.shape[same]):
            raise InputError(
                f"{part.location} has shape {part.shape} of {part.dtype}, and {first.location} has "
                f"{first.shape} of {first.dtype}, so they are not parts of one array. Narrow the "
                "pattern."
            )
    readers = [replace(raw, shape=(1, *raw.shape)) for raw in readers] if as_rows else readers
    return Opened(JoinedReader(readers, end_to_end=True), parts.name)


def _dask_axis(parts: Parts) -> int:
    """That along which `to_npy_stack` cut an array. Its note is a pickle, which is never run."""
    with suppress(ValueError):  # it is some other note
        steps = pickletools.genops((parts.top / "info").read() or b"")
        values = [value for step, value, _ in steps if value is not None and "PUT" not in step.name]
        if values[-2:-1] == ["axis"]:
            return values[-1]
    return 0


def open_column_of_vectors(data: Any, reading: Reading) -> Table | None:
    """A column without its table. One of pandas' plain numbers stays an array with one axis."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "null_count"):
        frame = sys.modules[library].table({"vectors": data})
    elif type(data).__name__ == "Series" and getattr(data.dtype, "kind", "O") not in "biuf":
        frame = data.to_frame("vectors")
    else:
        return None
    table = open_any(frame, reading)
    assert isinstance(table, Table)
    table.named = False
    return table


def kind_of(data: object) -> str:
    for classes, kind in OBJECTS.items():
        for module, _, name in (item.rpartition(".") for item in classes.split()):
            # A user's own module may have such a name as `datasets`.
            if isinstance(found := getattr(sys.modules.get(module), name, 0), type) and isinstance(
                data, found
            ):
                return kind
    if hasattr(data, "__arrow_c_stream__") and hasattr(type(data), "columns"):
        return "tables.arrow:open_arrow"
    return "objects:open_object"


def _look_up(table: dict[str, str], ending: str) -> str | None:
    return next((value for endings, value in table.items() if ending in endings.split()), None)
