"""Catch a chunk that lost its end, where zarr and its codecs would not.

Blosc trusts the length in its own header, and reads past the bytes that it is given. zarr cuts the
chunks out of a shard without checking that the file is long enough. Other codecs notice.
"""

import math
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import zarr
import zarr.storage

_ABSENT = 2**64 - 1


def check_blosc(content: Any) -> None:
    view = memoryview(content).cast("B")
    declared = struct.unpack_from("<I", view, 12)[0] if len(view) >= 16 else 16
    if len(view) < declared:
        raise ValueError(f"the chunk has {len(view):,} of its {declared:,} bytes")


def _check_shard(chunks: int, kind: str, at_start: bool, checksum: int, content: Any) -> None:
    view, size = memoryview(content).cast("B"), 16 * chunks + checksum
    first = 0 if at_start else len(view) - size
    if len(view) >= size:
        index = np.frombuffer(view, kind, 2 * chunks, first).reshape(-1, 2)
        index = index[(index != _ABSENT).any(axis=1)].astype(np.float64)
        if index.sum(axis=1).max(initial=0) <= (len(view) if at_start else first):
            return
    raise ValueError("the shard is shorter than its index says")


class _CheckedStore(zarr.storage.WrapperStore[Any]):
    check: Callable[[Any], None]

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is not None and byte_range is None:
            self.check(found.as_numpy_array())
        elif found is not None and len(found) < getattr(byte_range, "end", 0) - getattr(
            byte_range, "start", 0
        ):
            raise ValueError("the shard is shorter than its index says")
        return found


def checked(array: Any) -> Any:
    """The same array, whose reads raise an error for a truncated chunk."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        codecs = [*array.filters, *array.compressors]
        last = {"name": codecs[-1].codec_id if codecs else ""}
    else:
        last = metadata["codecs"][-1]
    store = _CheckedStore(array.store)
    if last["name"].endswith("blosc"):
        store.check = check_blosc
    elif last["name"] == "sharding_indexed":
        options: Any = last["configuration"]
        shard = metadata["chunk_grid"]["configuration"].get("chunk_shape")
        if shard is None:
            return array
        chunks = math.prod(shard) // math.prod(options["chunk_shape"])
        endian = options["index_codecs"][0].get("configuration", {}).get("endian")
        kind = ">u8" if endian == "big" else "<u8"
        checksum = 4 * sum(codec["name"] == "crc32c" for codec in options["index_codecs"])
        store.check = partial(
            _check_shard, chunks, kind, options["index_location"] == "start", checksum
        )
    else:
        return array
    path = zarr.storage.StorePath(store, array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, path))
