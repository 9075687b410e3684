"""The result store: a plain zarr v3 group. docs/results.md gives the format."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.preview import Preview
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.results.captions import Captions
from dslsdp.results.certificate import Certificate
from dslsdp.results.conditional import attempts, change, versions
from dslsdp.results.history import History
from dslsdp.results.record import BlockCounts, Clustering, ClusterProfile, Later
from dslsdp.results.tree import Tree
from dslsdp.sources.graphs import grid_array
from dslsdp.sources.grid import Grid, region_shape
from dslsdp.storage.ranges import each

FORMAT, FORMAT_VERSION = "dslsdp-result", 5
METADATA = "zarr.json"
# The arrays that have an entry for each row, with their types and what a skipped row has.
BY_ROW = {
    "labels": ("<i4", -1),
    "codes": ("<i4", -1),
    "similarity": ("<f4", np.nan),
    "duplicate_of": ("<i8", -1),
}
# The small arrays of a result, with the names of their dimensions.
DIMENSIONS = {
    "centroids": ("cluster", "feature"),
    "sizes": ("cluster",),
    "preview": ("preview_row", "preview_axis"),
    "preview_labels": ("preview_row",),
    "preview_centroids": ("cluster", "preview_axis"),
    "typical_rows": ("cluster", "typical_rank"),
    "far_rows": ("cluster", "typical_rank"),
    "captions": ("caption_byte",),
    "spreads": ("feature",),
    "scales": ("feature",),
    "offsets": ("cluster",),
    "groups": ("cluster",),
    "statistics": ("cluster", "statistic"),
    "distances": ("sampled_row",),
    "shifts": ("cluster", "feature"),
    "tree_centroids": ("tree_node", "feature"),
    "tree_parents": ("tree_child",),
    "codebooks": ("codeword", "feature"),
    "code_offsets": ("codeword",),
    "code_counts": ("codeword",),
    "examples": ("example_byte",),
}
ARRAYS = (*BY_ROW, *DIMENSIONS)
# Version 1 always had just these. Later, the root lists the ones that are there.
_VERSION_1_ARRAYS = ("labels", *list(DIMENSIONS)[:5])
# An array that is not by row has chunks of about this many numbers.
_CHUNK_NUMBERS = 2**20


@dataclass(frozen=True)
class Stored:
    """What a store has, or would have: its attributes, its small arrays and those `by_row`."""

    root: dict[str, Any]
    arrays: dict[str, Array]
    by_row: dict[str, Later]
    location: Location | None = None

    @property
    def kind(self) -> str:
        return str(self.root.get("kind", "clusters"))


def arrays_in(root: dict[str, Any]) -> tuple[str, ...]:
    return tuple(name for name in ARRAYS if name in root.get("arrays", _VERSION_1_ARRAYS))


def arrays_of(result: Clustering) -> dict[str, Array]:
    """The small arrays that a store keeps."""
    preview, profile = result._preview, result._profile
    arrays: dict[str, Any] = {
        "centroids": result.centroids,
        "sizes": result.sizes,
        "preview": preview.points,
        "preview_labels": preview.labels.astype(np.int32),
        "preview_centroids": preview.centroids,
        "typical_rows": profile and profile.typical,
        "far_rows": profile and profile.far,
        "captions": profile and profile.captions.encoded(),
        "spreads": profile and profile.deviations,
        "scales": result.scales,
        "offsets": result.offsets,
        "groups": result._groups,
        **(result._history.arrays() if result._history else {}),
    }
    return {name: values for name, values in arrays.items() if values is not None}


def attributes_of(result: Clustering) -> dict[str, Any]:
    history = {"history": result._history.attributes()} if result._history else {}
    known = {"fingerprint": str(result._fingerprint)} if result._fingerprint else {}
    return result._attributes() | history | known


def read_json(file: Location) -> dict[str, Any] | None:
    return _parsed(file, file.read())


def _parsed(file: Location, content: bytes | None) -> dict[str, Any] | None:
    with file.explained("parse"):
        return None if content is None else dict(json.loads(content))


def read_root(out: Location) -> dict[str, Any] | None:
    """The attributes of the result at `out`, finished or not; None if it is anything else."""
    return tagged_root(out)[0]


def tagged_root(out: Location) -> tuple[dict[str, Any] | None, str | None]:
    """`read_root`, and the version of what was read."""
    content, stat = (out / METADATA).fetch(None, None) or (None, None)
    attributes = (_parsed(out / METADATA, content) or {}).get("attributes", {})
    return attributes if attributes.get("format") == FORMAT else None, stat.tag if stat else None


def root_content(out: Location, attributes: dict[str, Any]) -> bytes:
    """The group's metadata. Replacing it, in one step, is what changes the state of a result."""
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, **attributes}
    root: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if attributes["complete"] and not attributes.get("pending"):
        names = arrays_in(attributes)
        found = each(out, read_json, [out / name / METADATA for name in names])
        members = dict(zip(names, found, strict=True))
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": members,
        }
    return json.dumps(root, indent=2).encode()


def save_certificate(out: Location, before: dict[str, Any], certificate: Certificate) -> bool:
    """Add it to the result at `out`, unless that has changed since its root was `before`."""
    version = versions(out / METADATA).get("")
    root = before | {"certificate": certificate._stored(), "format_version": FORMAT_VERSION}
    return read_root(out) == before and change(out / METADATA, version, root_content(out, root))


def write_array(folder: Location, values: Array | None = None, **definition: Any) -> None:
    """Create an array as `zarr.create_array` would, through writes that are retried.

    Any `values` are chunked by rows, and only a few chunks are in memory at once.
    """
    import zarr  # slower to import than a small fit is

    files = dict[str, Any]()

    def flush() -> None:
        each(folder, lambda name: (folder / name).write(files[name].to_bytes()), files)
        files.clear()

    if values is not None:
        rows = min(max(_CHUNK_NUMBERS * len(values) // max(values.size, 1), 1), len(values))
        chunks = rows, *values.shape[1:]
        definition |= {"shape": values.shape, "dtype": values.dtype, "chunks": chunks}
    array = zarr.create_array(
        files, zarr_format=3, config={"write_empty_chunks": True}, **definition
    )
    for start in range(0, len(values), rows) if values is not None and values.size else ():
        if start:
            flush()
        array[start : start + rows] = values[start : start + rows]  # type: ignore[index]
    flush()


def zstd() -> Any:
    import numcodecs

    return numcodecs.Zstd(level=1, checksum=True)


@dataclass(frozen=True)
class RowFolder:
    """An array `BY_ROW`, with one chunk for each cell of `grid`, so that no two tasks share one.

    Each row's entry has the shape `entry`.
    """

    location: Location
    grid: Grid
    result_id: str
    entry: tuple[int, ...] = ()

    def create(self, dimensions: tuple[str, ...] | None, writer: str) -> None:
        import zarr.codecs

        axes, (dtype, fill) = len(self.grid.shape), BY_ROW[self.location.name]
        taken = {"level"}.union(*DIMENSIONS.values())
        if not dimensions or taken.intersection(dimensions):
            dimensions = ("row",) if axes == 1 else tuple(f"axis_{a}" for a in range(axes))
        write_array(
            self.location,
            shape=self.grid.shape + self.entry,
            chunks=self.grid.cell + self.entry,
            dtype=dtype,
            fill_value=fill,
            compressors=zarr.codecs.ZstdCodec(level=1, checksum=True),
            dimension_names=dimensions + ("level",) * len(self.entry),
            attributes={"result_id": self.result_id, "writer": writer},
        )

    def _file(self, number: int) -> Location:
        index = *self.grid.index(number), *[0] * len(self.entry)
        return self.location / "/".join(["c", *map(str, index)])

    def write(self, number: int, values: Array) -> None:
        dtype, fill = BY_ROW[self.location.name]
        padded = np.full(self.grid.cell + self.entry, fill, dtype=dtype)
        padded.ravel()[: values.size] = values.ravel()
        self._file(number).write(zstd().encode(padded))

    def read(self, number: int) -> Array | None:
        """One chunk, or None if this folder no longer holds this result's values."""
        file = self._file(number)
        content = file.read()
        # Checked after the read: a replacement removes the metadata before it touches a chunk.
        metadata = read_json(self.location / METADATA) or {}
        if content is None or metadata.get("attributes", {}).get("result_id") != self.result_id:
            return None
        own = tuple(map(slice, region_shape(self.grid.region(number))))
        with file.explained("read the damaged chunk"):
            values = np.frombuffer(zstd().decode(content), BY_ROW[self.location.name][0])
            return values.reshape(self.grid.cell + self.entry)[own].copy()


def _read_chunk(folders: list[RowFolder], number: int) -> Array:
    for folder in folders:
        if (values := folder.read(number)) is not None:
            return values
    raise StorageError(
        f"Chunk {number} of {folders[-1].location} is gone: the result was replaced, moved or "
        "only partly copied. Load it again."
    )


def read_result(out: Location) -> Clustering:
    return as_clustering(read_stored(out))


def as_clustering(stored: Stored) -> Clustering:
    if stored.kind != "clusters":
        raise InputError(f"{stored.location} holds {stored.kind}. Give the out of a fit.")
    result = clustering_of(stored.root, stored.arrays, stored.by_row["labels"])
    result._stored_at = stored.location
    return result


def read_stored(out: Location) -> Stored:
    """The complete result at `out`, even while a job is replacing it."""
    for _ in attempts(out, "read"):
        before = _finished_root(out)
        try:
            contents = _contents(out, before)
        except StorageError:
            if read_root(out) == before:
                raise
        else:
            if read_root(out) == before:
                break
    return contents


def _finished_root(out: Location) -> dict[str, Any]:
    root = read_root(out)
    if root is None:
        what = "is not a dslsdp result" if out.exists() else "does not exist"
        raise StorageError(f"{out} {what}. Give the path that was passed as out= (--out).")
    if root["format_version"] > FORMAT_VERSION:
        raise StorageError(
            f"{out} has format version {root['format_version']}, and this dslsdp reads up to "
            f"{FORMAT_VERSION}. Upgrade dslsdp."
        )
    if not root["complete"]:
        raise StorageError(
            f"{out} is unfinished: its job is running or was stopped. Run the same command again "
            "to finish it."
        )
    return root


def _read_array(folder: Location) -> Array:
    """One that is chunked by rows. zarr would read a missing chunk as zeros."""
    import zarr.core.buffer

    def fetched(name: str) -> Any:
        if (content := (folder / name).read()) is None:
            raise StorageError(f"{folder} has lost its values. Copy the result again.")
        return zarr.core.buffer.default_buffer_prototype().buffer.from_bytes(content)

    def chunk(number: int) -> str:
        return f"c/{number}" + "/0" * (len(DIMENSIONS[folder.name]) - 1)

    names = [METADATA, chunk(0)]
    files = dict(zip(names, each(folder, fetched, names), strict=True))
    with folder.explained("read"):
        array = _open_array(files)
        values, rows = np.empty(array.shape, array.dtype), array.chunks[0]
        for number, start in enumerate(range(0, len(values), rows)):
            files[chunk(number)] = files.get(chunk(number)) or fetched(chunk(number))
            values[start : start + rows] = array[start : start + rows]
            del files[chunk(number)]
    return values


def _open_array(store: Any) -> Any:
    import zarr

    return zarr.open_array(store, mode="r", zarr_format=3)


def _profile(arrays: dict[str, Array], root: dict[str, Any]) -> ClusterProfile | None:
    if (typical := arrays.get("typical_rows")) is None:
        return None
    captions = Captions.released(typical, root.get("id_column"), root.get("typical_ids", ()))
    captions = Captions.decoded(arrays["captions"]) if "captions" in arrays else captions
    return ClusterProfile(typical, arrays["spreads"], arrays.get("far_rows"), captions)


def _contents(out: Location, root: dict[str, Any]) -> Stored:
    places = [out / root["pending"], out] if root.get("pending") else [out]

    def array(name: str) -> Any:
        folder = places[0] / name
        if name not in BY_ROW:
            return _read_array(folder)
        opened = folder.attempt("read", lambda: _open_array(folder.store()))
        axis, axes = root["label_axis"], opened.ndim - (name == "codes")
        grid, entry = Grid(opened.shape[:axes], axis, opened.chunks[axis]), opened.shape[axes:]
        folders = [RowFolder(place / name, grid, root["id"], entry) for place in places]
        make = partial(grid_array, grid, opened.dtype, lambda i: (_read_chunk, folders, i), entry)
        return Later(opened.shape, make)

    arrays = dict(zip(arrays_in(root), each(out, array, arrays_in(root)), strict=True))
    by_row = {name: arrays.pop(name) for name in BY_ROW if name in arrays}
    return Stored(root, arrays, by_row, out)


def clustering_of(root: dict[str, Any], arrays: dict[str, Array], labels: Any) -> Clustering:
    """From the attributes and the small arrays of any version of the format."""
    return Clustering(
        labels,
        arrays["centroids"],
        arrays["sizes"],
        root["inertia"],
        BlockCounts(**root["blocks"] | {"matched": tuple(root["blocks"]["matched"])}),
        root["settings"],
        root["source"],
        root["columns"] and tuple(root["columns"]),
        tuple(root["warnings"]),
        Preview(arrays["preview"], arrays["preview_labels"], arrays["preview_centroids"]),
        Certificate(**root["certificate"]) if "certificate" in root else None,
        arrays.get("scales"),
        tuple(root.get("other_columns", ())),
        _profile(arrays, root),
        arrays.get("offsets"),
        _history=History.stored(arrays, root["history"]) if "history" in root else None,
        _tree=Tree._from_store(root["tree"], arrays) if "tree" in root else None,
        _files=root.get("files"),
        passes=root.get("passes"),
        exact_share=root.get("exact_share"),
        _groups=arrays.get("groups"),
        _fingerprint=Fingerprint.parse(root["fingerprint"]) if "fingerprint" in root else None,
    )
