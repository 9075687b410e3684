"""The rows that one task holds, served as small dense tiles of floats."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.sources.packing import Packing

# A tile of this many numbers stays in the cache. Smaller ones make threads queue for the GIL.
_TILE_NUMBERS = 2**19
_TILE_ROWS = (64, 2**15)
# Sums of squares of larger values could overflow in float64.
_LARGEST = 1e100


@dataclass(frozen=True)
class Layout:
    """How stored values become rows."""

    feature_axis: int
    packing: Packing | None
    skip_missing: bool


class Chunk:
    """A run of rows that starts at row `start`, with their `labels` if the pass has any."""

    def __init__(self, start: int, layout: Layout, values: Any, labels: Any = None) -> None:
        self.start, self._layout = start, layout
        if sparse.issparse(values):
            self._values = sparse.csr_array(values if layout.feature_axis else values.T)
        else:
            moved = np.moveaxis(_unmasked(values), layout.feature_axis, -1)
            self._values = moved.reshape(-1, moved.shape[-1])
        self.labels = np.empty(0) if labels is None else np.ravel(labels)

    def __len__(self) -> int:
        return int(self._values.shape[0])

    @property
    def columns(self) -> int:
        return int(self._values.shape[1])

    def take(self, indices: Array) -> tuple[Array, Array]:
        """Those of the rows at `indices` that are not skipped: a mask, and their values."""
        rows = self._floats(self._values[indices])
        kept = self._usable(rows, indices)
        return (np.ones(len(rows), dtype=bool), rows) if kept is None else (kept, rows[kept])

    def tiles(self, width: int = 1, rows: int | None = None) -> Iterator[tuple[Array, Array]]:
        """Indices and values of the rows that are not skipped, a tile at a time.

        `width` is the number of values that the caller will compute for each row.
        """
        rows = rows or int(np.clip(_TILE_NUMBERS // max(self.columns, width), *_TILE_ROWS))
        for start in range(0, len(self), rows):
            tile = self._floats(self._values[start : start + rows])
            indices = np.arange(start, start + len(tile))
            kept = self._usable(tile, indices)
            if kept is None:
                yield indices, tile
            elif kept.any():
                yield indices[kept], tile[kept].astype(np.float64)

    def _floats(self, stored: Any) -> Array:
        stored = stored.toarray() if sparse.issparse(stored) else stored
        if self._layout.packing:
            stored = self._layout.packing.unpack(stored)
        narrow = np.can_cast(stored.dtype, np.float32)
        return np.ascontiguousarray(stored, dtype=np.float32 if narrow else np.float64)

    def _usable(self, tile: Array, indices: Array) -> Array | None:
        """None if the tile is fit for use as it is; else which rows to keep, in float64."""
        with np.errstate(all="ignore"):
            if float(np.vdot(tile, tile)) < (1e36 if tile.dtype == np.float32 else _LARGEST):
                return None
        missing = np.asarray(np.isnan(tile).any(axis=1))
        if missing.any() and not self._layout.skip_missing:
            row = missing.argmax()
            raise InputError(
                f"Row {self.start + indices[row]} has a missing value (NaN) in column "
                f'{np.isnan(tile[row]).argmax()}. Fill it in, or pass missing="skip" '
                "(--missing skip) to label such rows -1."
            )
        huge = (np.abs(tile, dtype=np.float64) > _LARGEST) & ~missing[:, None]
        if huge.any():
            row, column = np.argwhere(huge)[0]
            what = "infinite" if np.isinf(tile[row, column]) else f"beyond {_LARGEST:g}"
            raise InputError(
                f"Row {self.start + indices[row]} is {what} in column {column}, so its distances "
                'cannot be computed. Correct the value, or make it NaN and pass missing="skip".'
            )
        return ~missing


def _unmasked(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.asarray(values)
