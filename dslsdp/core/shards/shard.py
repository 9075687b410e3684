"""Dense rows of a sample, each in 8 bits unless that would blur it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch, centred, neighbour_squares
from dslsdp.core.kernels import coding
from dslsdp.core.points import Points
from dslsdp.core.scoring.quantised import BLURRED, FLOAT32_LENGTHS

# Where rows are coded, one is left as it is if its error is this many times what most may have.
_OUTLYING = 4


@dataclass(frozen=True)
class Coding:
    """Rows are measured from the `origin`, and an error of squared length `blur` does no harm."""

    origin: Array
    blur: float
    in_8_bits: bool = False

    @classmethod
    def of(cls, rows: Batch, in_8_bits: bool) -> "Coding":
        """For rows like these. They get 8 bits only if they lie far more than a step apart."""
        probe, apart = neighbour_squares(rows.values, origin := rows.origin.astype(float))
        with np.errstate(all="ignore"):
            blur = float(np.nan_to_num(BLURRED / np.mean(1 / apart), posinf=0))
            sharp = np.median(_errors(np.abs(probe).max(axis=1) / 127, len(origin))) < blur
        fits = FLOAT32_LENGTHS[0] ** 2 < blur < FLOAT32_LENGTHS[1]
        return cls(origin, blur, bool(in_8_bits and fits and sharp))


def _errors(steps: Array, columns: int) -> Array:
    return columns * steps.astype(float) ** 2 / 12


@dataclass(frozen=True)
class Shard:
    """The rows that are `coded` are in `codes`, and the others in `values`, each in their order.

    With no `coding`, the values are ready to be searched on. A row with the number -1 - k is
    *pinned*: it stands for the old rows of cluster k in an update, and never leaves it.
    """

    rows: Array
    weights: Array
    coded: Array
    codes: Array
    values: Array
    coding: Coding | None = None
    labels: Array | None = None

    @classmethod
    def of(cls, batch: Batch, how: Coding | None = None) -> "Shard":
        (n, p), values = batch.values.shape, np.ascontiguousarray(batch.values)
        coded, codes = np.zeros(n, bool), np.empty((0, p + coding.SCALE_BYTES), np.int8)
        if how and how.in_8_bits:
            coding.encode_rows(values, how.origin, codes := np.empty((n, codes.shape[1]), np.int8))
            steps = np.ascontiguousarray(codes[:, p:]).view(np.float32)[:, 0]
            coded = (_errors(steps, p) < _OUTLYING * how.blur) & (batch.rows >= 0)
            codes = codes if coded.all() else codes[coded]
            values = values[~coded] if coded.any() else values
        return cls(batch.rows, batch.weights, coded, codes, values, how)

    @classmethod
    def joined(cls, parts: Sequence["Shard"]) -> "Shard":
        if len(parts) == 1:
            return parts[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        return replace(parts[0], **arrays)

    def __len__(self) -> int:
        return len(self.rows)

    def __sizeof__(self) -> int:
        """Dask's workers spill by this."""
        return int(self.codes.nbytes + self.values.nbytes + 24 * len(self))

    def __getitem__(self, at: Array) -> "Shard":
        coded, before = self.coded[at], np.cumsum(self.coded)[at]
        stored = self.codes[before[coded] - 1], self.values[(at - before)[~coded]]
        labels = None if self.labels is None else self.labels[at]
        return Shard(self.rows[at], self.weights[at], coded, *stored, self.coding, labels)

    def where(self, wanted: Array) -> "Shard":
        return self if wanted.all() else self[np.flatnonzero(wanted)]

    @property
    def pinned(self) -> Array:
        return self.rows < 0

    def with_pins(self, labels: Array) -> Array:
        return np.where(self.pinned, -1 - self.rows, labels)

    def ready(self) -> "Shard":
        """With its values moved to the origin once and for all, unless rows are kept in 8 bits."""
        if self.coding is None or self.coding.in_8_bits:
            return self
        return replace(self, values=self.points().X, coding=None)

    def points(self) -> Points:
        """Decoded anew for each use."""
        if self.coding is None:
            return Points(self.values, self.weights)
        decoded = np.empty((len(self.codes), self.values.shape[1]), np.float32)
        coding.decode_rows(self.codes, decoded)
        if not len(self.values):
            return Points(decoded, self.weights)
        X = plain = centred(self.values, self.coding.origin, self.coding.blur)
        if len(decoded):
            X = np.empty((len(self), plain.shape[1]), plain.dtype)
            X[self.coded], X[~self.coded] = decoded, plain
        return Points(X, self.weights)
