"""An array that lies in a file just as it would in memory."""

import itertools
import math
import operator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.sources.grid import Region
from dslsdp.sources.protocol import appended
from dslsdp.sources.readers import Reader
from dslsdp.storage.ranges import StoredFile


def check_size(file: StoredFile, described: int) -> None:
    if file.size > described:
        raise appended(file.place, file.size - described)
    if file.size < described:
        raise StorageError(
            f"{file.place} is truncated to {file.size:,} of its {described:,} bytes. Copy it again."
        )


@dataclass(eq=False)
class RawReader(Reader):
    """The values start `gap` bytes after the `header`. Each task maps or fetches its own."""

    location: Location = field()
    file: StoredFile
    header: bytes = field(repr=False)
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"
    gap: int = 0

    def __post_init__(self) -> None:
        self.chunks, self._start = (1,) * len(self.shape), len(self.header) + self.gap

    def check(self) -> None:
        self.file.check()

    def read(self, region: Region) -> Array:
        if not self.location.local:
            return self._fetched(region)
        # A copy, since a held mapping would keep its file open.
        return self.location.attempt("read", lambda: np.array(self._mapped()[region]))

    def _mapped(self) -> Array:
        with open(self.location.url, "rb") as file:
            if file.read(len(self.header)) != self.header:
                raise StorageError(
                    f"{self.location} has changed its shape or type since it was opened. Run the "
                    "job again once nothing writes to it."
                )
            self.file.check()
            return np.memmap(file, self.dtype, "r", self._start, self.shape, self.order)

    def _fetched(self, region: Region) -> Array:
        whole = (*region, *[slice(None)] * (len(self.shape) - len(region)))
        axes = [(range(size)[part], size) for part, size in zip(whole, self.shape, strict=True)]
        values = np.empty([len(own) for own, _ in axes], self.dtype, self.order)
        axes = axes[::-1] if self.order == "F" else axes
        # The values lie in runs along the last axis that is cut, and over all those after it.
        cut = max((a for a, (own, size) in enumerate(axes) if len(own) < size), default=0)
        steps = [
            math.prod(size for _, size in axes[a + 1 :]) * self.dtype.itemsize
            for a in range(cut + 1)
        ]
        corners = itertools.product(*(own for own, _ in axes[:cut]), axes[cut][0][:1])
        starts = [self._start + sum(map(operator.mul, corner, steps)) for corner in corners]
        size, target = len(axes[cut][0]) * steps[cut], values.ravel(self.order).view(np.uint8)
        fetched = self.file.fetch((start, start + size) for start in starts)
        for number, start in enumerate(starts):
            fetched.copy(start, target[number * size : (number + 1) * size])
        return values
