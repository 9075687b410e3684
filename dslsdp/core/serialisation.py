"""Records as bytes: a CRC-32, a line of JSON that lists the arrays, and then their values.

Not .npz: NumPy reads its headers with `ast`, which in early Python 3.11 and 3.12 fails at random
when two threads use it (CPython issue 106905).
"""

import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

# The metadata of a field that is left out. Such fields come last, and have defaults.
UNSAVED = {"saved": False}
_CSR = ("data", "indices", "indptr", "shape")


def to_bytes(record: Any) -> bytes:
    """A record is a number, an array, a CSR array, None, or a dataclass or list of records."""
    arrays = {name: np.asarray(value) for name, value in _flatten(record, "record")}
    listing = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    values = (np.ascontiguousarray(array).data for array in arrays.values() if array.size)
    parts: list[Any] = [json.dumps(listing).encode(), b"\n", *values]
    return b"".join([_checksum(*parts), *parts])


def from_bytes(kind: Any, content: bytes) -> Any:
    """The record of type `kind`, such as `list[Batch]`."""
    if len(content) <= 4 or content[:4] != _checksum(memoryview(content)[4:]):
        raise ValueError("it is damaged, since its checksum does not match")
    at, saved = content.index(b"\n", 4) + 1, {}
    for name, dtype, shape in json.loads(content[4:at]):
        saved[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape).copy()
        at += saved[name].nbytes
    return _restore(kind, saved, "record")


def _saved_fields(kind: Any) -> list[Any]:
    return [field for field in fields(kind) if field.metadata != UNSAVED]


def _checksum(*parts: bytes | memoryview) -> bytes:
    return reduce(lambda total, part: zlib.crc32(part, total), parts, 0).to_bytes(4)


def _flatten(record: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(record, list):
        yield name, len(record)
        for number, item in enumerate(record):
            yield from _flatten(item, f"{name}.{number}")
    elif is_dataclass(record):
        for field in _saved_fields(record):
            yield from _flatten(getattr(record, field.name), f"{name}.{field.name}")
    elif sparse.issparse(record):
        yield from ((f"{name}.{part}", getattr(record, part)) for part in _CSR)
    elif record is not None:
        yield name, record


def _restore(kind: Any, saved: dict[str, Any], name: str) -> Any:
    if get_origin(kind) is list:
        return [_restore(get_args(kind)[0], saved, f"{name}.{i}") for i in range(saved[name])]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(
            *(_restore(hints[f.name], saved, f"{name}.{f.name}") for f in _saved_fields(kind))
        )
    if name not in saved and f"{name}.data" not in saved:
        return None
    if name not in saved:
        *content, shape = (saved[f"{name}.{part}"] for part in _CSR)
        return sparse.csr_array(tuple(content), shape=tuple(shape))
    return saved[name] if saved[name].ndim else saved[name].item()
