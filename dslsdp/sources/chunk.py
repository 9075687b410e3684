"""The rows that one task holds, served as tiles of floats: unpacked, picked, checked and scaled."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values, dense
from dslsdp.core.batch import Batch
from dslsdp.core.fingerprint import Fingerprint, hash_rows
from dslsdp.core.kernels import coding
from dslsdp.core.threads import check_cancelled
from dslsdp.errors import InputError
from dslsdp.sources.packing import BandPacking, Packing
from dslsdp.sources.readers import unmasked

# A tile of this many numbers stays in the cache. Smaller ones make threads queue for the GIL.
_TILE_NUMBERS = 2**20
_TILE_ROWS = (64, 2**15)
# Sums of squares of larger values could overflow in float64.
_LARGEST = 1e100
_SKIP = 'pass missing="skip" (--missing skip) to label such rows -1'


@dataclass(frozen=True)
class Layout:
    """How stored values become rows.

    With `sparse`, tiles are CSR arrays. With `exact`, unit rows are never rounded to float32.
    """

    feature_axis: int
    packing: Packing | BandPacking | None
    skip_missing: bool
    picked: Sequence[int] | None = None
    weight_column: int | None = None
    cosine: bool = False
    sparse: bool = False
    exact: bool = False


@dataclass(frozen=True)
class Filtered:
    """Stored values, and for each row whether it matches the filters. Others are skipped."""

    values: Any
    kept: Array


class Chunk:
    """A run of rows that starts at row `start`, with their weights, and any `labels` of a pass."""

    def __init__(
        self, start: int, layout: Layout, values: Any, weights: Array | None = None
    ) -> None:
        self.start, self._layout, self._matching = start, layout, None
        if isinstance(values, Filtered):
            values, self._matching = values.values, values.kept.ravel()
        if sparse.issparse(values):
            self._values = sparse.csr_array(values if layout.feature_axis else values.T)
            if not self._values.has_canonical_format:
                wide = bool if values.dtype == bool else np.result_type(values.dtype, "f4")
                self._values = self._values.astype(wide)
                self._values.sum_duplicates()
        else:
            moved = np.moveaxis(unmasked(values), layout.feature_axis, -1)
            self._values = moved.reshape(-1, moved.shape[-1])
        self.labels: Array = np.empty(0)
        self._scales: Array | None = None
        # Set once every value has passed the checks. The chunk's copies share it.
        self._clean = [False]
        self._hashing, self._hash = False, cast(int | None, None)
        if layout.weight_column is not None:
            weights = self.stored_columns([layout.weight_column])[:, 0]
        if weights is not None and self._matching is not None:
            weights = np.where(self._matching, weights, 0)
        self._weights = None if weights is None else self._checked(weights.astype(np.float64))

    def __len__(self) -> int:
        return int(self._values.shape[0])

    def __sizeof__(self) -> int:
        """Dask's workers spill by this."""
        stored = (
            self._values.data.nbytes * 2 if sparse.issparse(self._values) else self._values.nbytes
        )
        return int(stored) + (0 if self._weights is None else self._weights.nbytes)

    @property
    def shape(self) -> tuple[int, ...]:
        """As stored."""
        return self._values.shape

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self._weights is None else self._weights

    def part(self, start: int, stop: int) -> "Chunk":
        chunk = copy.copy(self)
        chunk.start, chunk._values = self.start + start, self._values[start:stop]
        chunk._weights = None if self._weights is None else self._weights[start:stop]
        chunk._matching = None if self._matching is None else self._matching[start:stop]
        chunk._clean, chunk._hash = [self._clean[0]], None
        return chunk

    def for_pass(self, scales: Array | None, labels: Array | None) -> "Chunk":
        """The same rows, with each column multiplied by its scale."""
        chunk = copy.copy(self)
        chunk._scales, chunk.labels = scales, self.labels if labels is None else labels
        return chunk

    def hashing(self) -> "Chunk":
        """The same rows, whose `tiles` are hashed on their way, so `fingerprint` costs little."""
        chunk = copy.copy(self)
        chunk._hashing = True
        return chunk

    def fingerprint(self) -> Fingerprint:
        """Of the values before any arithmetic that another CPU could round differently."""
        if self._hash is None:
            hashed = self.hashing()
            deque(hashed.tiles(), maxlen=0)
            return hashed.fingerprint()
        numbers = np.arange(self.start, self.start + len(self))
        beside = (
            0 if column is None else hash_rows(numbers, _exactly(column))
            for column in (self._weights, self.labels if len(self.labels) else None)
        )
        return Fingerprint(self._hash, *beside)

    def stored_columns(self, columns: list[int]) -> Array:
        if not columns:
            return np.empty((len(self), 0))
        if self._layout.packing:
            return self._layout.packing.unpack(dense(self._values))[:, columns]
        return dense(self._values[:, columns])

    def take(self, indices: Array, weightless: bool = False) -> tuple[Array, Batch]:
        """Those rows at `indices` that are not skipped, as a mask and as rows.

        Those with no weight are left out too, unless `weightless`.
        """
        every = len(indices) == len(self) and (np.diff(indices) == 1).all()
        stored = self._values if every else self._values[indices]
        usable, values = self._transformed(*self._floats(stored, indices))
        kept = np.ones(len(indices), bool) if usable is indices else np.isin(indices, usable)
        indices = usable
        if self._weights is None:
            return kept, Batch(indices + self.start, values, np.ones(len(indices)))
        batch = Batch(indices + self.start, values, self._weights[indices])
        kept[kept] = wanted = weightless | (batch.weights > 0)
        return kept, batch if wanted.all() else batch[wanted]

    def tiles(self, width: int = 1, rows: int | None = None) -> Iterator[tuple[Array, Values]]:
        """Indices and values of the rows that are not skipped, a tile at a time.

        `width` is the number of values that the caller will compute for each row.
        """
        columns = len(self._layout.picked or ()) or self.shape[1]
        rows = rows or int(np.clip(_TILE_NUMBERS // max(columns, width), *_TILE_ROWS))
        rows, clean, total = max(len(self), 1) if self._layout.sparse else rows, True, 0
        for start in range(0, len(self), rows):
            check_cancelled()
            indices = np.arange(start, min(start + rows, len(self)))
            stored = self._values if rows >= len(self) else self._values[start : start + rows]
            usable, tile = self._floats(stored, indices)
            clean = clean and usable is indices
            total += hash_rows(usable + self.start, tile) if self._hashing else 0
            usable, tile = self._transformed(usable, tile)
            if len(usable):
                yield usable, tile
        self._clean[0] = clean
        if self._hashing:
            self._hash = total % 2**64

    def _floats(self, stored: Any, indices: Array) -> tuple[Array, Values]:
        """The rows that are not skipped, which may be `indices` itself, and their values."""
        layout = self._layout
        if self._matching is not None and not (matching := self._matching[indices]).all():
            stored, indices = stored[matching], indices[matching]
        if layout.packing:
            stored = layout.packing.unpack(dense(stored))
        if isinstance(layout.picked, range):
            stored = stored[:, : len(layout.picked)]
        elif layout.picked is not None:
            stored = stored[:, list(layout.picked)]
        dtype = np.float32 if np.can_cast(stored.dtype, np.float32) else np.float64
        if layout.sparse:
            tile = sparse.csr_array(stored).astype(dtype, copy=False)
        elif stored.dtype == np.float16:
            tile = np.empty(stored.shape, dtype)
            coding.widen_halves(np.ascontiguousarray(dense(stored)).view(np.int16), tile)
        else:
            tile = np.ascontiguousarray(dense(stored), dtype=dtype)
        kept = None if self._clean[0] else self._usable(tile, indices)
        return (indices, tile) if kept is None else (indices[kept], tile[kept].astype(np.float64))

    def _transformed(self, indices: Array, tile: Values) -> tuple[Array, Values]:
        """With the scales and the metric applied."""
        if self._scales is not None:
            tile = _times(tile, self._scales, 1)
        return self._unit_rows(indices, tile) if self._layout.cosine else (indices, tile)

    def _usable(self, tile: Values, indices: Array) -> Array | None:
        """None if the tile is fit for use as it is; else which rows to keep, in float64."""
        values = tile.data if self._layout.sparse else tile
        with np.errstate(all="ignore"):
            if float(np.vdot(values, values)) < (1e36 if tile.dtype == np.float32 else _LARGEST):
                return None
        missing = np.zeros(len(indices), dtype=bool)
        rows, columns = _where(tile, np.isnan(values))
        missing[rows] = True
        if len(rows) and not self._layout.skip_missing:
            declared = ", or one that the array's attributes mark as missing" * bool(
                self._layout.packing
            )
            raise InputError(
                f"Row {self.start + indices[rows[0]]} has a missing value (NaN{declared}) in "
                f"column {columns[0]}. Fill it in, or {_SKIP}."
            )
        rows, columns = _where(tile, np.abs(values, dtype=np.float64) > _LARGEST)
        for row, column in zip(rows[~missing[rows]], columns[~missing[rows]], strict=True):
            what = "infinite" if np.isinf(tile[row, column]) else f"beyond {_LARGEST:g}"
            raise InputError(
                f"Row {self.start + indices[row]} is {what} in column {column}, so its distances "
                f"cannot be computed. Correct the value, or make it NaN and {_SKIP}."
            )
        return ~missing

    def _unit_rows(self, indices: Array, tile: Values) -> tuple[Array, Values]:
        if self._layout.sparse:
            lengths = np.sqrt(tile.astype(np.float64).power(2).sum(axis=1))
        else:
            lengths = np.sqrt(np.einsum("ij,ij->i", tile, tile, dtype=np.float64))
        if not lengths.all():
            if not self._layout.skip_missing:
                raise InputError(
                    f"Row {self.start + indices[lengths.argmin()]} is all zeros, so it has "
                    f'no direction for metric="cosine". Drop it, or {_SKIP}.'
                )
            indices, tile, lengths = (each[lengths > 0] for each in (indices, tile, lengths))
        # Rounded once from float64, so that a row's values do not depend on the tile that has it.
        dtype = np.float32 if self._narrow else np.float64
        return indices, _times(tile, 1 / lengths, 0).astype(dtype, copy=False)

    @property
    def _narrow(self) -> bool:
        """Whether the stored values have no more digits than float32. Integers are exact."""
        dtype = self._values.dtype
        rounded = dtype.kind not in "biu" and np.can_cast(dtype, np.float32)
        return rounded and not (self._layout.packing or self._layout.exact)

    def _checked(self, weights: Array) -> Array:
        wrong = ~((weights >= 0) & (weights < _LARGEST))
        if wrong.any():
            raise InputError(
                f"Row {self.start + wrong.argmax()} has the weight {weights[wrong.argmax()]}, but "
                "a weight must be finite, and 0 or more. Use 0 for a row that should not count."
            )
        return weights


def _exactly(column: Array) -> Array:
    """As floats, and the last bits that those drop of a long integer. A zero adds to no hash."""
    floats = column.astype(np.float64)
    if column.dtype.kind not in "iu":
        return floats[:, None]
    long = np.abs(floats) >= 2**53
    return np.column_stack([floats, np.where(long, column % np.int64(2**11), 0)])


def _where(tile: Values, marked: Array) -> tuple[Array, ...]:
    """The rows and columns of the stored values that are `marked`."""
    if not sparse.issparse(tile):
        return np.nonzero(marked)
    at = np.flatnonzero(marked)
    return np.searchsorted(tile.indptr, at, side="right") - 1, tile.indices[at]


def _times(tile: Values, factors: Array, axis: int) -> Values:
    """The tile with each row (axis 0) or column (axis 1) multiplied by its factor."""
    if not sparse.issparse(tile):
        return tile * (factors if axis else factors[:, None])
    each = factors[tile.indices] if axis else np.repeat(factors, np.diff(tile.indptr))
    return sparse.csr_array((tile.data * each, tile.indices, tile.indptr), shape=tile.shape)
