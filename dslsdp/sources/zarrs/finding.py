"""Find the array that a user means in a zarr store, group or zip file."""

import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import zarr
import zarr.errors
import zarr.storage

from dslsdp.errors import DslsdpWarning, InputError, StorageError
from dslsdp.location import Location
from dslsdp.sources.packing import zarr_attributes
from dslsdp.sources.protocol import Opened, Reading
from dslsdp.sources.readers import HeldReader, Reader
from dslsdp.sources.zarrs.decoding import Address, CsrReader, ZarrReader, chunk_shape

_METADATA = ("zarr.json", ".zarray", ".zgroup")
_SPARSE = ("csr_matrix", "csc_matrix")


def open_store(location: Location, reading: Reading) -> Opened:
    address = Address(location)
    if location.is_file() and (location.local or location.suffixes[-1:] == [".zip"]):
        address = _inside_zip(location)

    def look() -> Opened:
        try:
            with address.open() as node:
                return _open(node, address, repr(location), reading)
        except (FileNotFoundError, zarr.errors.NodeNotFoundError):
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
    return _open(node, Address(location, node.path), repr(location / node.path), reading)


def choose(holder: object, candidates: list[str]) -> str:
    """The only candidate, or an error that lists them."""
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{holder} holds no numeric array with rows and columns.")
    raise InputError(
        f"{holder} holds several arrays. Choose one with key= (--key): {', '.join(candidates)}."
    )


def _inside_zip(location: Location) -> Address:
    """The top of the store, which may be inside an enclosing folder."""
    whole = Address(location, zipped=True)
    with location.explained("open"):
        try:
            names = [name.rpartition("/") for name in whole.files()]
        except zipfile.BadZipFile:
            raise InputError(
                f"{location} is not a zarr store, a zipped one, or a .npy file. For a CSV, TSV or "
                "Parquet table, run dslsdp convert first."
            ) from None
    folders = {folder for folder, _, name in names if name in _METADATA}
    tops = [f for f in folders if not any(f"{f}/".startswith(f"{g}/") for g in folders - {f})]
    if "" in folders or len(tops) != 1:
        if folders and "" not in folders:
            raise InputError(f"{location} holds several stores: {sorted(tops)}. Zip just one.")
        return whole
    return whole / tops[0]


def _open(node: Any, address: Address | None, name: str, reading: Reading) -> Opened:
    if isinstance(node, zarr.Group) and not _is_sparse(node):
        key = _key(node, name, reading)
        node, address, name = node[key], address and address / key, f"{name}/{key}"
    elif reading.key is not None:
        raise InputError(f"key= picks an array from a group, but {name} is one array.")
    if _is_sparse(node):
        return Opened(_sparse_reader(node, address, name), name)
    attrs = zarr_attributes(node)
    dimensions = attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None)
    columns = attrs.get("columns")
    return Opened(
        _reader(node, address),
        name,
        attrs,
        tuple(dimensions) if dimensions and all(dimensions) else None,
        {1: tuple(map(str, columns))} if isinstance(columns, list) else {},
    )


def _is_sparse(node: Any) -> bool:
    return node.attrs.get("encoding-type") in _SPARSE


def _key(group: Any, name: str, reading: Reading) -> str:
    key = reading.key and reading.key.strip("/")
    if not key and group.attrs.get("encoding-type") == "anndata" and "X" in group:
        return "X"
    if key and key in group and (isinstance(group[key], zarr.Array) or _is_sparse(group[key])):
        return key
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr remarks on every stray file
        candidates = sorted(_matrices(group))
    if key:
        raise InputError(f"{name} has no array {key!r}. Choose from: {', '.join(candidates)}.")
    return choose(name, candidates)


def _matrices(group: Any, prefix: str = "") -> Iterator[str]:
    members = dict(group.members())
    # xarray names its two-dimensional coordinates, such as latitudes, in these attributes.
    coordinates = {
        name
        for node in (group, *members.values())
        for attribute in ("coordinates", "bounds")
        for name in str(node.attrs.get(attribute, "")).split()
    }
    for name, node in members.items():
        if _is_sparse(node):
            yield prefix + name
        elif isinstance(node, zarr.Group):
            yield from _matrices(node, f"{prefix}{name}/")
        elif node.ndim > 1 and node.dtype.kind in "biuf" and name not in coordinates:
            yield prefix + name


def _sparse_reader(group: Any, address: Address | None, name: str) -> Reader:
    if group.attrs["encoding-type"] != "csr_matrix":
        raise InputError(
            f"{name} is a CSC matrix, which cannot be read by rows. Store it as CSR "
            "(adata.X = adata.X.tocsr()), or choose another array with key= (--key)."
        )
    parts = [_reader(group[p], address and address / p) for p in ("data", "indices", "indptr")]
    return CsrReader(parts, tuple(group.attrs["shape"]))


def _reader(array: Any, address: Address | None) -> Reader:
    if address is None:
        return HeldReader(array, chunk_shape(array))
    reader = ZarrReader(address, array)
    if address.location.url.startswith(("http://", "https://")):  # it cannot list files
        return reader
    absent, total = reader.unwritten()
    if absent > 0:
        warnings.warn(
            f"{absent} of the {total} {'shards' if array.shards else 'chunks'} of {address.whole} "
            f"were never written, and read as {array.fill_value}. That is right if they hold only "
            "that value; otherwise the copy or upload is unfinished.",
            DslsdpWarning,
            stacklevel=2,
        )
    return reader
