"""An AnnData object, or an .h5ad file."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError, missing_extra
from dslsdp.location import Location
from dslsdp.sources.annotated import annotated, composite, gene_names, is_composite
from dslsdp.sources.frames import open_pandas
from dslsdp.sources.grid import Region
from dslsdp.sources.kinds import open_any
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import Reader

_ELSEWHERE = "Its values are in other files. Read it with anndata, and pass that or write it anew."


def open_anndata(cells: Any, reading: Reading) -> Opened:
    keys = ["X", *["raw/X"] * (cells.raw is not None)]
    keys += [
        f"{part}/{name}" for part in ("obsm", "layers") for name in getattr(cells, part) if name
    ]
    key = str(reading.key_in(keys.__contains__, "X"))
    plain = replace(reading, key=None, fitted_key=None)
    beside = open_pandas(_loaded(cells.obs, plain), plain)
    if cells.isbacked and not cells.is_view and key == "X" and _is_on_disk(cells):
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
            table = open_pandas(matrix := _loaded(matrix, plain), plain)
            if any(column.dtype is None and not column.index for column in table.columns):
                raise InputError(f"{key} has columns that are not numeric. Pass that frame itself.")
            names = {1: tuple(map(str, matrix.columns))}
            return Opened(
                table.reader([*range(matrix.shape[1])]), "The AnnData", names=names, beside=beside
            )
        stored = getattr(matrix, "group", None)  # of anndata's sparse datasets
        found = open_any(stored if hasattr(stored, "store") else matrix, plain)
        assert isinstance(found, Opened)
        opened = found
    genes = (cells.raw if key == "raw/X" else cells).var_names
    names = {} if key.startswith("obsm") else gene_names(genes)
    return replace(opened, name="The AnnData", names=names, beside=beside)


def _loaded(frame: Any, reading: Reading) -> Any:
    if not hasattr(frame, "to_memory"):
        return frame
    for column in (frame[name] for name in frame.columns):
        # Opening looks for truncated chunks. Categories and nullable values are groups of arrays.
        if hasattr(group := column.attrs.get("base_path_or_zarr_group"), "store"):
            from dslsdp.sources.damage import check_files

            for _, array in group.arrays():
                check_files(array)
        elif isinstance(column.dtype, np.dtype):
            open_any(column, reading)
    return frame.to_memory()


def _is_on_disk(cells: Any) -> bool:
    """Whether a backed AnnData's file name still leads to what it shows, once that is flushed."""
    if not cells.file.is_open:
        return True
    file, path = cells.file["/"].file, cells.filename
    file.flush()
    return path.exists() and os.path.samestat(path.stat(), os.fstat(file.id.get_vfd_handle()))


def open_h5ad(location: Location, reading: Reading) -> Opened:
    with location.explained("read"), _hdf5(location) as root:
        links = dict(_links(root))
        groups = [
            part
            for part in ("layers", "obsm")
            if not _leaves_file(part, links, below=False) and hasattr(root.get(part), "keys")
        ]
        found = ["X", "raw/X", *(f"{part}/{name}" for part in groups for name in root[part])]
        found = [name for name in found if _leaves_file(name, links) or _is_matrix(root, name)]
        key = reading.key_in(found.__contains__, "X")
        assert key
        for path in (key, "obs", "raw/var" if key == "raw/X" else "var"):
            if _leaves_file(path, links):
                raise InputError(f"{path} in {location} is, or has, a link. {_ELSEWHERE}")
        if key not in found and _is_old(root, key):
            raise InputError(
                f"{location} keeps {key.partition('/')[0]} as anndata did before 0.7. Read it with "
                "anndata, and pass that or write it anew."
            )
        if key not in found:
            raise InputError(
                f"{location} has no matrix {key!r}. Set key= (--key) to one of: {found}."
            )
        name, node = f"{location}/{key}", root[key]
        if is_composite(node):
            opened = composite(node, lambda part: _H5Reader(location, node[part]), name)
        else:
            opened = Opened(_H5Reader(location, node), name)
        return annotated(opened, root, key, lambda: _hdf5(location), _decoded)


def _is_matrix(root: Any, path: str) -> bool:
    return path in root and (is_composite(root[path]) or hasattr(root[path], "dtype"))


def _is_old(root: Any, key: str) -> bool:
    """Whether this would be a field in an array of records, or have a dot for its slash."""
    part = key.partition("/")[0]
    return "raw.X" in root if part == "raw" else part == "obsm" and _is_matrix(root, part)


def _links(group: Any) -> Iterator[tuple[str, str | None]]:
    """The path of each link, and that of its target, or None if that is in another file."""
    for name in group:
        link, path = group.get(name, getlink=True), posixpath.join(group.name, name)
        if hasattr(link, "filename"):
            yield path, None
        elif hasattr(link, "path"):
            yield path, posixpath.join(group.name, link.path)
        elif hasattr(member := group[name], "keys"):
            yield from _links(member)


def _leaves_file(path: str, links: dict[str, str | None], below: bool = True) -> bool:
    """Given an open file, HDF5 looks for another file's paths in that one, with no error."""
    own = PurePosixPath("/", path)
    return any(
        target is None or _leaves_file(target, {k: v for k, v in links.items() if k != link})
        for link, target in links.items()
        if own.is_relative_to(link) or (below and PurePosixPath(link).is_relative_to(own))
    )


def _decoded(dataset: Any) -> Any:
    return dataset.asstr() if dataset.dtype.kind in "OS" else dataset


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
            raise InputError(f"{dataset.name} in {location} is a virtual dataset. {_ELSEWHERE}")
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
