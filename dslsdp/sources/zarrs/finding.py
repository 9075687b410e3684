"""Find the array that a user means in a zarr store, group or zip file."""

import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import zarr
import zarr.errors
import zarr.storage

from dslsdp.errors import DslsdpWarning, InputError, StorageError, ignoring
from dslsdp.location import Location
from dslsdp.sources.annotated import (
    annotated,
    composite,
    has_cells_as_rows,
    is_anndata,
    is_composite,
    is_sparse,
)
from dslsdp.sources.damage import checked
from dslsdp.sources.packing import is_time, zarr_attributes
from dslsdp.sources.protocol import Opened, Reading, choose
from dslsdp.sources.readers import InMemoryReader, Reader, Sliced, is_real
from dslsdp.sources.xarrays import band_names, names_variables, stacked, tells, with_coordinate
from dslsdp.sources.zarrs.decoding import Address, ZarrReader, chunk_shape, read_open

_METADATA = ("zarr.json", ".zarray", ".zgroup")
_MOST_NAMES = 2**20


def open_store(location: Location, reading: Reading) -> Opened:
    address = Address(location)
    if (location.local or location.suffixes[-1:] == [".zip"]) and location.is_file():
        address = _inside_zip(location)

    def look() -> Opened:
        try:
            with address.open() as node:
                return _open(node, address, repr(location), reading)
        except (FileNotFoundError, zarr.errors.NodeNotFoundError):
            if location.may_be_listed() and not location.exists():
                raise StorageError(
                    f"There is no file or folder at {location}. Check the path."
                ) from None
            raise StorageError(
                f"There is no zarr array or group at {location}. Check the path: it should be "
                "the folder that holds zarr.json, .zarray or .zgroup."
            ) from None

    return location.attempt("open", look)


def open_node(node: Any, reading: Reading) -> Opened:
    """An array or group that the user has open. Tasks get its address if it has one."""
    store = node.store
    if isinstance(store, zarr.storage.LocalStore):
        location = Location.of(store.root)
    elif isinstance(store, zarr.storage.FsspecStore) and store.fs.protocol[0] == "s3":
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        location = Location.of(store.fs.unstrip_protocol(store.path), options)
    else:
        return _open(node, None, "The zarr array", reading)
    address = Address(location, node.path)
    with location.explained("open"), address.open() as current:
        return _open(current, address, repr(address.whole), reading)


def _inside_zip(location: Location) -> Address:
    """The top of the store, which may be inside an enclosing folder."""
    whole = Address(location, zipped=True)
    with location.explained("open"):
        try:
            names = [name.rpartition("/") for name in whole.files()]
        except zipfile.BadZipFile:
            raise InputError(
                f"{location} is not a zarr store or a zipped one, and its name does not say "
                "what else it is. End it in .parquet, .csv, .tsv, .npy, .npz or .h5ad."
            ) from None
    folders = {folder for folder, _, name in names if name in _METADATA}
    tops = [f for f in folders if not any(f"{f}/".startswith(f"{g}/") for g in folders - {f})]
    if "" in folders or len(tops) != 1:
        if folders and "" not in folders:
            raise InputError(f"{location} holds several stores: {sorted(tops)}. Zip just one.")
        return whole
    return whole / tops[0]


def _open(node: Any, address: Address | None, name: str, reading: Reading) -> Opened:
    if not isinstance(node, zarr.Group) or is_composite(node):
        reading.refuse_key(name)
        return _matrix(node, address, name, image=False)

    def variable(key: str) -> Opened | None:
        if not _is_matrix(node, key):
            return None
        place = address and address / key
        with place.open() if place else nullcontext(node[key]) as member:
            return _matrix(member, place, f"{name}/{key}", bool(_image_of(node, key)))

    cells = is_anndata(node)
    if not cells and names_variables(reading, partial(_is_matrix, node)):
        return replace(stacked(name, reading.columns or (), variable), sibling=variable)
    key = _key(node, name, reading, "X" if cells else next(iter(_levels(_ome(node))), None))
    opened = variable(key)
    assert opened
    for home in _enclosing(key):  # SpatialData and MuData nest their AnnData
        if is_anndata(group := node[home] if home else node):
            reopen = (address / home).open if address else partial(nullcontext, group)
            with reopen() as root:
                return annotated(opened, root, key.removeprefix(home).lstrip("/"), reopen, checked)
    opened = replace(_with_coordinates(opened, node, key), sibling=variable)
    return _as_image(opened, image) if (image := _image_of(node, key)) else opened


def _enclosing(key: str) -> list[str]:
    """The paths of the groups above `key`, nearest first."""
    steps = key.split("/")
    return ["/".join(steps[:depth]) for depth in reversed(range(len(steps)))]


def _is_matrix(group: Any, key: str) -> bool:
    try:
        return (
            bool(key.strip("/"))
            and key in group
            and (isinstance(group[key], zarr.Array) or is_composite(group[key]))
        )
    except ValueError:  # not a possible path, such as one with ".."
        return False


def _matrix(node: Any, address: Address | None, name: str, image: bool) -> Opened:
    if is_composite(node):
        return composite(node, lambda p: _reader(node[p], address and address / p), name)
    attrs = zarr_attributes(node, image)
    dimensions = attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None)
    dimensions = tuple(dimensions) if dimensions and all(dimensions) else None
    names = band_names(attrs, dimensions or ())
    if isinstance(columns := attrs.get("columns"), list):
        names[1] = tuple(map(str, columns))
    return Opened(_reader(node, address), name, attrs, dimensions, names)


def _with_coordinates(opened: Opened, group: Any, key: str) -> Opened:
    """With the coordinates that xarray wrote beside it or above."""
    for axis, dimension in enumerate(opened.dimensions or ()):
        paths = (f"{home}/{dimension}".lstrip("/") for home in _enclosing(key))
        stored = filter(partial(_is_matrix, group), paths)
        if opened.reader.shape[axis] <= _MOST_NAMES and (path := next(stored, None)):
            with ignoring():  # zarr remarks that text has no settled format
                labels = group[path]
                if labels.shape == (opened.reader.shape[axis],) and tells(dimension, labels.dtype):
                    read = partial(checked(labels).__getitem__, slice(None))
                    opened = with_coordinate(opened, axis, opened.read_beside(path, read))
    return opened


def _pyramid(image: Any) -> dict[str, Any]:
    levels = image.get("multiscales") if hasattr(image, "get") else None
    return levels[0] if isinstance(levels, list) and levels and "datasets" in levels[0] else {}


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _levels(image: Any) -> list[str]:
    """Their paths, the finest first."""
    return [level["path"] for level in _pyramid(image).get("datasets", ())]


def _image_of(group: Any, key: str) -> Any:
    """What OME-Zarr says of the image that has `key` as a level, if there is one."""
    for home in _enclosing(key):
        image = _ome(group[home] if home else group)
        if key.removeprefix(home).lstrip("/") in _levels(image):
            return image
    return None


def _as_image(opened: Opened, image: Any) -> Opened:
    """With the axes and channels that OME-Zarr declares. Before 0.3 they were always five."""
    axes = [{"name": a} if isinstance(a, str) else a for a in _pyramid(image).get("axes", "tczyx")]
    if len(axes) != len(opened.reader.shape):
        return opened
    opened = replace(opened, dimensions=tuple(axis["name"] for axis in axes))
    for at, axis in enumerate(axes):
        if axis.get("type", axis["name"]) in ("channel", "c"):
            labels = [c.get("label") for c in image.get("omero", {}).get("channels", ())]
            named = labels and not {None, ""} & {*labels}
            names = {at: tuple(map(str, labels))} if named else {}
            return replace(opened, feature_axis=at, names=names | dict(opened.names))
    return opened


def _key(group: Any, name: str, reading: Reading, usual: str | None) -> str:
    if (key := reading.key_in(partial(_is_matrix, group), usual)) and _is_matrix(group, key):
        return key
    with ignoring():  # zarr remarks on every stray file
        candidates = sorted(_matrices(group))
    if reading.key:
        raise InputError(f"{name} has no array {key!r}. Choose from: {', '.join(candidates)}.")
    return choose(name, candidates, variables=True)


def _matrices(group: Any) -> Iterable[str]:
    """Those that could be meant, which in an AnnData have a row for each cell."""
    return filter(has_cells_as_rows if is_anndata(group) else None, _numeric(group))


def _numeric(group: Any) -> Iterator[str]:
    members = dict(group.members())
    # xarray names its two-dimensional coordinates, such as latitudes, in these attributes.
    coordinates = {
        name
        for node in (group, *members.values())
        for attribute in ("coordinates", "bounds")
        for name in str(node.attrs.get(attribute, "")).split()
    }
    for name, node in members.items():
        if is_sparse(node):
            yield name
        elif isinstance(node, zarr.Group):
            yield from (f"{name}/{path}" for path in _matrices(node))
        elif (
            node.ndim > 1
            and is_real(node.dtype)
            and name not in coordinates
            and not is_time(node.attrs)
        ):
            yield name


def _reader(array: Any, address: Address | None) -> Reader:
    if address is None:
        values = Sliced(array.shape, array.dtype, partial(read_open, checked(array)))
        return InMemoryReader(values, chunk_shape(array))
    reader = ZarrReader(address, array)
    if address.location.listable:
        reader.count_unwritten(array)
    absent, total = reader.unwritten
    if absent > 0:
        warnings.warn(
            f"{absent} of the {total} {'shards' if array.shards else 'chunks'} of {address.whole} "
            f"were never written, and read as {array.fill_value}. That is right if they hold only "
            "that value; otherwise the copy or upload is unfinished.",
            DslsdpWarning,
            stacklevel=2,
        )
    return reader
