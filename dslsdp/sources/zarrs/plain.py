"""Read zarr arrays whose chunks are C-ordered values under the usual codecs, as most are.

zarr itself takes more CPU for small or narrow chunks, and asks for those of a shard one by one.
"""

import itertools
import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numcodecs
import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.location import Location
from dslsdp.sources.damage import ABSENT, ShardLayout, check_blosc, shard_layout
from dslsdp.sources.grid import Region, region_shape
from dslsdp.storage.concurrency import at_once
from dslsdp.storage.ranges import StoredFile, remembered

Index = tuple[int, ...]
# A chunk's index, the part of the array that is wanted of it, and its bytes if it was written.
Stored = tuple[Index, Region, Any]

_CODECS = {"zstd", "blosc", "gzip", "zlib", "lz4", "crc32c"}


def overlaps(region: Region, unit: tuple[int, ...]) -> Iterator[tuple[Index, Region]]:
    """The index of each chunk that `region` touches, and the part of the array they share."""
    axes = [
        [
            (i, slice(max(part.start, i * side), min(part.stop, (i + 1) * side)))
            for i in range(part.start // side, -(-part.stop // side))
        ]
        for part, side in zip(region, unit, strict=True)
    ]
    for chunk in itertools.product(*axes):
        index, shared = zip(*chunk, strict=True)
        yield index, shared


def plain_array(folder: Location, array: Any) -> "PlainArray | None":
    """None if it is stored in any other way."""
    metadata, dtype, shards = array.metadata.to_dict(), array.dtype, None
    if metadata["zarr_format"] == 2:
        plain = metadata["order"] == "C" and not metadata["filters"]
        names = [codec.codec_id for codec in array.compressors]
    else:
        layout, *codecs = metadata["codecs"]
        if (
            layout["name"] == "sharding_indexed"
            and not codecs
            and (shards := shard_layout(metadata))
        ):
            layout, *codecs = layout["configuration"]["codecs"]
        plain = layout["name"] == "bytes" and metadata["chunk_grid"]["name"] == "regular"
        endian = layout.get("configuration", {}).get("endian")
        dtype = dtype.newbyteorder(">" if endian == "big" else "<")
        names = [codec["name"] for codec in codecs]
    if not plain or dtype.kind not in "biuf" or not _CODECS.issuperset(names):
        return None
    return PlainArray(folder, array, dtype, names, shards)


class PlainArray:
    """What a task needs to ask for its chunks without first opening the array."""

    def __init__(
        self, folder: Location, array: Any, dtype: Any, names: list[str], layout: ShardLayout | None
    ) -> None:
        self._folder, self._stored_dtype, self._layout = folder, dtype, layout
        self._chunks, self._shards, self._dtype = array.chunks, array.shards, array.dtype
        self._fill = 0 if array.fill_value is None else array.fill_value
        self._key = replace(array.metadata, attributes={}).encode_chunk_key
        self._codecs = [numcodecs.get_codec({"id": name}) for name in names]
        self._opening = uuid.uuid4().hex

    def read(self, region: Region) -> Array:
        out = np.empty(region_shape(region), self._dtype)
        fetch = self._fetch_shard if self._shards else self._fetch_chunk
        files = overlaps(region, self._shards or self._chunks)
        fetched = map(fetch, files) if self._folder.local else at_once(fetch, files)
        for index, part, content in itertools.chain.from_iterable(fetched):
            target = out[_moved(part, [whole.start for whole in region])]
            if content is None:
                target[...] = self._fill
                continue
            corner = [i * side for i, side in zip(index, self._chunks, strict=True)]
            values = self._decode(content)[_moved(part, corner)]
            if values.shape == out.shape:
                return values
            if values.dtype == out.dtype:  # copy each short run of values as one item
                run = f"V{values.shape[-1] * values.itemsize}"
                target, values = target.view(run), values.view(run)
            target[...] = values
        return out

    def _decode(self, content: Any) -> Array:
        for codec in reversed(self._codecs):
            if codec.codec_id == "blosc":
                check_blosc(content)
            content = codec.decode(content)
        return np.frombuffer(content, self._stored_dtype).reshape(self._chunks)

    def _fetch_chunk(self, item: tuple[Index, Region]) -> Iterable[Stored]:
        """Of an uncompressed one on an object store, only the rows that are needed."""
        (index, (rows, *_)), height = item, self._chunks[0]
        file = self._folder / self._key(index)
        if self._codecs or file.local or rows.stop - rows.start == height:
            return [(*item, file.read())]
        step, top = math.prod(self._chunks[1:]) * self._dtype.itemsize, index[0] * height
        start, stop = (rows.start - top) * step, (rows.stop - top) * step
        if (part := file.read(start, stop)) is None:
            return [(*item, None)]
        content = np.zeros(height * step, np.uint8)
        content[start:stop] = np.frombuffer(part, np.uint8).reshape(stop - start)
        return [(*item, content)]

    def _fetch_shard(self, item: tuple[Index, Region]) -> Iterable[Stored]:
        file, chunks = self._folder / self._key(item[0]), dict(overlaps(item[1], self._chunks))
        key = self._opening, file.url
        found = remembered(key, lambda: self._index(file), lambda own: own[1].nbytes if own else 0)
        if not found:
            return [(*item, None)]
        (shard, table), spans = found, {}
        for index in chunks:
            start, size = table[tuple(np.mod(index, table.shape[:-1]))].tolist()
            if start != ABSENT:
                spans[index] = start, start + size
        fetched = shard.fetch(spans.values())
        # Each is copied out only when its turn comes, into memory that the last one has left.
        return ((i, part, spans.get(i) and fetched.get(*spans[i])) for i, part in chunks.items())

    def _index(self, file: Location) -> tuple[StoredFile, Array] | None:
        """A shard, and the offset and size of each of its chunks. None if it was never written."""
        layout = self._layout
        assert layout
        size = layout.index_bytes
        if (found := file.fetch(*((0, size) if layout.at_start else (-size, None)))) is None:
            return None
        content, stat = found
        shard = StoredFile(file, stat) if stat else StoredFile.of(file)
        if not layout.at_start:
            layout(content, shard.size - len(content))
        table = numcodecs.CRC32C().decode(content) if layout.checksum else content
        counts = np.floor_divide(self._shards, self._chunks)
        return shard, np.frombuffer(table, layout.kind).reshape(*counts, 2)


def _moved(region: Region, origin: list[int]) -> Region:
    return tuple(slice(r.start - o, r.stop - o) for r, o in zip(region, origin, strict=True))
