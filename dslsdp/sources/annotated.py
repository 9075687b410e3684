"""The layout of AnnData, which is the same in a zarr group and in an .h5ad file."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.columns import Column, Table
from dslsdp.sources.compressed import PARTS, sparse_reader
from dslsdp.sources.protocol import Opened
from dslsdp.sources.readers import JoinedReader, Reader, as_names, decoded, is_real

Opener = Callable[[], AbstractContextManager[Any]]
Readable = Callable[[Any], Any]  # from a stored array, one whose slices can be trusted


def gene_names(genes: Any) -> dict[int, tuple[str, ...]]:
    """AnnData numbers columns that have no names, and numbers cannot be matched by name."""
    names = tuple(map(str, genes))
    return {} if names == tuple(map(str, range(len(names)))) else {1: names}


def _layout(node: Any) -> str:
    return str(decoded(node.attrs.get("encoding-type") or node.attrs.get("h5sparse_format", "")))


def is_anndata(group: Any) -> bool:
    """One that was written an element at a time does not say so."""
    return _layout(group) == "anndata" or (
        not hasattr(group, "dtype")
        and all(part in group and _layout(group[part]) == "dataframe" for part in ("obs", "var"))
    )


def has_cells_as_rows(key: str) -> bool:
    return not key.startswith(("var", "uns", "raw/var"))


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
    columns = _columns(group)
    plain = [
        c for c in columns if hasattr(group[c], "dtype") and "categories" not in group[c].attrs
    ]
    if not columns or not all(c in plain and is_real(group[c].dtype) for c in columns):
        raise InputError(
            f"{name} is a frame whose columns are not all plain numbers. Read it with anndata, "
            "and pass that frame itself."
        )
    return Opened(JoinedReader([*map(part, columns)], end_to_end=False), name, names={1: columns})


def annotated(opened: Opened, root: Any, key: str, reopen: Opener, readable: Readable) -> Opened:
    """With the names of the genes, and the table about the cells, if this matrix has them."""
    genes = {"X": "var", "layers": "var", "raw": "raw/var"}.get(key.partition("/")[0])
    if genes and genes in root:
        names = opened.read_beside(genes, lambda: _index(root[genes], readable))
        opened = replace(opened, names=gene_names(names))
    if "obs" not in root or not has_cells_as_rows(key):
        return opened
    if hasattr(frame := root["obs"], "dtype"):
        records = opened.read_beside("obs", lambda: readable(frame)[:])
        return replace(opened, beside=_old_table(opened.name, records, root, readable))
    if "_index" not in frame.attrs:
        return opened
    index, paths = decoded(frame.attrs["_index"]), list(_columns(frame))
    columns = [Column("index" if index == "_index" else index, None, "an index", index=True)]
    for path in (paths := [path for path in paths if path != index]):
        node = frame[path]
        coded = _layout(node) == "categorical" or "categories" in node.attrs
        dtype = None if coded else (node if hasattr(node, "dtype") else node["values"]).dtype
        columns.append(Column(path, dtype if dtype is not None and is_real(dtype) else None))
    paths = [index, *paths]

    def cells(j: int, rows: slice) -> Array:
        def read() -> Array:
            with reopen() as again:
                return _cells(again["obs"][paths[j]], readable, rows)

        return opened.read_beside(f"obs/{paths[j]}", read)

    return replace(opened, beside=_Obs(opened.name, columns, opened.reader.shape[0], cells))


def _columns(frame: Any) -> tuple[str, ...]:
    return as_names(np.asarray(frame.attrs["column-order"], object))


def _index(frame: Any, readable: Readable) -> Array:
    if hasattr(frame, "dtype"):
        return _text(readable(frame)[:][frame.dtype.names[0]])
    index = decoded(frame.attrs.get("_index"))
    return _cells(frame[index], readable) if index else np.empty(0)


def _text(cells: Array) -> Array:
    return np.array([*map(decoded, cells.tolist())], object)


def _old_table(name: str, records: Array, root: Any, readable: Readable) -> Table:
    """Before anndata 0.7 a frame was one array of records, with its categories in `uns`."""
    columns, arrays = [], list[Array]()
    for j, field in enumerate(records.dtype.names or ()):
        values = records[field]
        path = f"uns/{field}_categories"
        names = _text(np.atleast_1d(readable(root[path])[()] if path in root else []))
        if len(names) and values.dtype.kind in "iu" and (values < len(names)).all():
            values = np.ma.array(names[values], mask=values < 0)
        elif not is_real(values.dtype):
            values = _text(values)
        dtype = values.dtype if j and is_real(values.dtype) else None
        columns.append(Column(field, dtype, index=not j))
        arrays.append(values)
    return _Obs(name, columns, len(records), lambda j, rows: arrays[j][rows])


@dataclass(eq=False)
class _Obs(Table):
    read: Callable[[int, slice], Array]

    def cells(self, j: int, rows: slice) -> Any:
        return self.read(j, rows)

    def numbers(self, j: int, rows: slice) -> Array:
        return np.ma.filled(np.ma.asarray(self.cells(j, rows), float), np.nan)[:, None]


def _cells(node: Any, readable: Readable, rows: slice = slice(None)) -> Array:
    """Part of a column in any of AnnData's encodings. Missing values are masked."""

    def values(array: Any) -> Array:
        found = np.asarray(readable(array)[rows])
        return found.astype(object) if array.dtype.kind in "OST" else found

    if _layout(node) == "categorical" or "categories" in node.attrs:
        old = hasattr(node, "dtype")  # before anndata 0.8, the codes pointed to their names
        codes = values(node if old else node["codes"])
        names = _cells(_old_categories(node) if old else node["categories"], readable)
        return np.ma.array(names[codes] if len(names) else codes, mask=codes < 0)
    if not hasattr(node, "dtype"):
        return np.ma.array(values(node["values"]), mask=values(node["mask"]))
    return values(node)


def _old_categories(codes: Any) -> Any:
    if hasattr(codes, "file"):
        return codes.file[codes.attrs["categories"]]
    import zarr

    path = f"{codes.path.rpartition('/')[0]}/{codes.attrs['categories']}"
    return zarr.open_array(codes.store, path=path, mode="r")
