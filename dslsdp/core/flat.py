"""Records as the bytes of an .npz file, with no pickle."""

import io
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

_CSR = ("data", "indices", "indptr", "shape")


def to_bytes(record: Any) -> bytes:
    """A record is a number, an array, a CSR array, or a dataclass or list of records."""
    content, arrays = io.BytesIO(), dict(_flatten(record, "record"))
    np.savez(content, **arrays)
    return content.getvalue()


def from_bytes(kind: Any, content: bytes) -> Any:
    """The record of type `kind`, such as `list[Batch]`."""
    return _restore(kind, dict(np.load(io.BytesIO(content), allow_pickle=False)), "record")


def _flatten(record: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(record, list):
        yield name, len(record)
        for number, item in enumerate(record):
            yield from _flatten(item, f"{name}.{number}")
    elif is_dataclass(record):
        for field in fields(record):
            yield from _flatten(getattr(record, field.name), f"{name}.{field.name}")
    elif sparse.issparse(record):
        yield from ((f"{name}.{part}", getattr(record, part)) for part in _CSR)
    else:
        yield name, record


def _restore(kind: Any, saved: dict[str, Any], name: str) -> Any:
    if get_origin(kind) is list:
        return [_restore(get_args(kind)[0], saved, f"{name}.{i}") for i in range(saved[name])]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(*(_restore(hints[f.name], saved, f"{name}.{f.name}") for f in fields(kind)))
    if name not in saved:
        *content, shape = (saved[f"{name}.{part}"] for part in _CSR)
        return sparse.csr_array(tuple(content), shape=tuple(shape))
    return saved[name] if saved[name].ndim else saved[name].item()
