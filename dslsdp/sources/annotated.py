"""AnnData: the object, and its layout in a zarr group or an .h5ad file, which is the same."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.columns import Column, Table
from dslsdp.sources.compressed import PARTS, sparse_reader
from dslsdp.sources.frames import open_pandas
from dslsdp.sources.grid import Region
from dslsdp.sources.objects import open_dask_array, open_object
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import JoinedReader, Reader, is_real

Opener = Callable[[], AbstractContextManager[Any]]


def open_anndata(cells: Any, reading: Reading) -> Opened:
    keys = ["X", *["raw/X"] * (cells.raw is not None)]
    keys += [
        f"{part}/{name}" for part in ("obsm", "layers") for name in getattr(cells, part) if name
    ]
    key = str(reading.key_in(keys.__contains__, "X"))
    plain = replace(reading, key=None, fitted_key=None)
    beside = open_pandas(
        cells.obs.to_memory() if hasattr(cells.obs, "to_memory") else cells.obs, plain
    )
    if cells.isbacked and not cells.is_view and key == "X":
        opened = open_h5ad(Location.of(cells.filename), plain)
    else:
        part, _, name = key.partition("/")
        holder = getattr(cells, part) if key in keys else None
        matrix = (
            holder if holder is None or not name else holder.X if part == "raw" else holder[name]
        )
        if matrix is None:
            raise InputError(f"The AnnData has no {key!r}. Set key= to one of: {keys}.")
        if hasattr(matrix, "iloc"):
            table = open_pandas(matrix, plain)
            if any(column.dtype is None and not column.index for column in table.columns):
                raise InputError(f"{key} has columns that are not numeric. Pass that frame itself.")
            names = {1: tuple(map(str, matrix.columns))}
            return Opened(
                table.reader([*range(matrix.shape[1])]), "The AnnData", names=names, beside=beside
            )
        opened = (open_dask_array if hasattr(matrix, "dask") else open_object)(matrix, plain)
    genes = (cells.raw if key == "raw/X" else cells).var_names
    names = {} if key.startswith("obsm") else _named(genes)
    return replace(opened, name="The AnnData", names=names, beside=beside)


def _named(genes: Any) -> dict[int, tuple[str, ...]]:
    """AnnData numbers columns that have no names, and numbers cannot be matched by name."""
    names = tuple(map(str, genes))
    return {} if names == tuple(map(str, range(len(names)))) else {1: names}


def open_h5ad(location: Location, reading: Reading) -> Opened:
    with location.explained("read"), _hdf5(location) as root:
        found = [name for name in ("X", "raw/X") if name in root]
        found += [f"{part}/{name}" for part in ("layers", "obsm") for name in root.get(part, ())]
        found = [name for name in found if is_composite(root[name]) or hasattr(root[name], "dtype")]
        if (key := reading.key_in(found.__contains__, "X")) not in found:
            raise InputError(
                f"{location} has no matrix {key!r}. Set key= (--key) to one of: {found}."
            )
        assert key
        name, node = f"{location}/{key}", root[key]
        if is_composite(node):
            opened = composite(node, lambda part: _H5Reader(location, node[part]), name)
        else:
            opened = Opened(_H5Reader(location, node), name)
        return annotated(opened, root, key, lambda: _hdf5(location))


@contextmanager
def _hdf5(location: Location) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise missing_extra("Reading .h5ad", "h5ad") from None
    with location.open() as file, h5py.File(file, "r") as root:
        yield root


class _H5Reader(Reader):
    location: Location

    def __init__(self, location: Location, dataset: Any) -> None:
        if dataset.is_virtual:  # HDF5 gives zeros for the parts that it cannot find
            raise InputError(
                f"{dataset.name} in {location} is a virtual dataset, whose values are in other "
                "files. Read it with anndata, and pass that or write it anew."
            )
        self.location, self._path = location, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype
        self.chunks = dataset.chunks or (1,) * dataset.ndim

    def check(self) -> None:
        with self.location.explained("open"), _hdf5(self.location):
            pass

    def read(self, region: Region) -> Array:
        def values() -> Array:
            with _hdf5(self.location) as root:
                return root[self._path][region]

        return self.location.attempt("read", values)


def _layout(node: Any) -> str:
    kind = node.attrs.get("encoding-type") or node.attrs.get("h5sparse_format", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def is_sparse(node: Any) -> bool:
    return _layout(node)[:3] in ("csr", "csc")


def is_composite(node: Any) -> bool:
    """Whether this group's arrays are the parts of one matrix."""
    return is_sparse(node) or _layout(node) == "dataframe"


def composite(group: Any, part: Callable[[str], Reader], name: str) -> Opened:
    if is_sparse(group):
        shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
        by_row = _layout(group)[:3] == "csr"
        return Opened(sparse_reader([part(p) for p in PARTS], shape, by_row, name), name)
    columns = tuple(map(str, group.attrs["column-order"]))
    plain = [
        c for c in columns if hasattr(group[c], "dtype") and "categories" not in group[c].attrs
    ]
    if not columns or not all(c in plain and is_real(group[c].dtype) for c in columns):
        raise InputError(
            f"{name} is a frame whose columns are not all plain numbers. Read it with anndata, "
            "and pass that frame itself."
        )
    return Opened(JoinedReader([*map(part, columns)], end_to_end=False), name, names={1: columns})


def annotated(opened: Opened, root: Any, key: str, reopen: Opener) -> Opened:
    """With the names of the genes, and the table about the cells, if this matrix has them."""
    genes = {"X": "var", "layers": "var", "raw": "raw/var"}.get(key.partition("/")[0])
    if genes and genes in root and (index := root[genes].attrs.get("_index")):
        opened = replace(opened, names=_named(_cells(root[genes][index], slice(None))))
    frame = root["obs"] if "obs" in root else None  # noqa: SIM401
    if frame is None or "_index" not in frame.attrs or key.startswith(("var", "uns", "raw/var")):
        return opened
    index, paths = frame.attrs["_index"], list(map(str, frame.attrs["column-order"]))
    columns = [Column("index" if index == "_index" else index, None, "an index", index=True)]
    for path in (paths := [path for path in paths if path != index]):
        node = frame[path]
        coded = _layout(node) == "categorical" or "categories" in node.attrs
        dtype = None if coded else (node if hasattr(node, "dtype") else node["values"]).dtype
        columns.append(Column(path, dtype if dtype is not None and is_real(dtype) else None))
    rows = opened.reader.shape[0]
    return replace(opened, beside=_StoredTable(opened.name, columns, rows, [index, *paths], reopen))


@dataclass(eq=False)
class _StoredTable(Table):
    paths: list[str]
    reopen: Opener

    def cells(self, j: int, rows: slice) -> Any:
        with self.reopen() as root:
            return _cells(root["obs"][self.paths[j]], rows)

    def numbers(self, j: int, rows: slice) -> Array:
        return np.ma.filled(np.ma.asarray(self.cells(j, rows), float), np.nan)[:, None]


def _cells(node: Any, rows: slice) -> Array:
    """Part of a column in any of AnnData's encodings. Missing values are masked."""
    if _layout(node) == "categorical" or "categories" in node.attrs:
        old = hasattr(node, "dtype")  # before anndata 0.8, the codes pointed to their names
        codes = np.asarray((node if old else node["codes"])[rows])
        if old and not hasattr(node, "file"):
            return np.ma.array(codes, mask=codes < 0)
        names = _cells(
            node.file[node.attrs["categories"]] if old else node["categories"], slice(None)
        )
        return np.ma.array(names[codes] if len(names) else codes, mask=codes < 0)
    if not hasattr(node, "dtype"):
        return np.ma.array(_cells(node["values"], rows), mask=node["mask"][rows])
    text = node.dtype.kind in "OST"
    values = np.asarray((node.asstr() if text and hasattr(node, "asstr") else node)[rows])
    return values.astype(object) if text else values
