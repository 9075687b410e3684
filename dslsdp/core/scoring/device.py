"""Centroids in half precision on one of torch's devices, which proposes each row's nearest.

Rows and centroids are measured from a common centre, and get two more columns, so that the product
of (x, |x|^2, 1) and (-2 c, 1, |c|^2) is their squared distance. The squares are lowered by what
rounding could add, so one matrix product gives lower bounds. A very long row or centroid is shrunk
to fit, which only lowers its bounds further.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.distances import residual_squares
from dslsdp.core.kernels import proposals
from dslsdp.errors import InputError, missing_extra

# Shares of |x|^2 + |c|^2: what rounding the operands can add, and each term of a float32 sum.
_ROUNDING, _ADDING = 4.5 * 2.0**-11, 2.0**-21
# Half precision may lose the whole of a smaller value.
_SMALLEST = 2.0**-14
# Centroids that are this many times as long as the median are shrunk.
_WILD = 8
# A row's scores are laid out in this many lines, and only the columns with the least are sorted.
_LINES = 32
# Matrix units want each side of an operand to be a multiple of this.
_ALIGNED = 8
# So many tiles are on a device at once, so that some are copied while others are multiplied.
_STREAMS = 3
# A tile has at most this many scores. Each takes so many bytes, and all the tiles this share of the
# free memory.
_MOST_SCORES, _SCORE_BYTES, _SHARE = 2**29, 4, 1 / 4
_TILE_ROWS = 2**13


@cache
def checked_device(name: str) -> Any:
    """torch's device of that name, once it has given NumPy's answer in this process."""
    try:
        import torch
    except ImportError:
        raise missing_extra(f"device={name!r}", "torch") from None
    # The bounds allow for neither of these short cuts.
    torch.backends.cuda.matmul.allow_fp16_reduced_precision_reduction = False
    torch.backends.cuda.matmul.allow_tf32 = False
    rng = np.random.default_rng(0)
    X, centroids = (rng.standard_normal((n, 1)) + rng.random((n, 777)) for n in (50, 70))
    try:
        lower, which = DeviceTable(centroids, np.ones(70), device := torch.device(name)).least(
            X, 70
        )
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"torch cannot use the device {name!r} ({cause}). Name one that it has, or leave "
            "device out."
        ) from None
    exact = np.take_along_axis(((X[:, None] - centroids) ** 2).sum(axis=2), which, axis=1)
    if not ((lower <= exact) & (lower > 0.9 * exact - 0.01 * exact.max())).all():
        raise InputError(f"The device {name!r} gives wrong products. Leave device out.")
    return device


class DeviceTable:
    """Distances to centroid k count `factors[k]` times. The centroids are copied here, once."""

    def __init__(self, centroids: Array, factors: Array, device: Any) -> None:
        import torch

        (K, p), self._centre = centroids.shape, rough_median(centroids)
        self._torch, self._device, self._count = torch, device, K
        lengths = np.sqrt(residual_squares(centroids, np.zeros(K, np.int64), self._centre[None]))
        longest = min(lengths.max(), _WILD * np.median(lengths) or np.inf) or 1.0
        self._unit, self._factor = float(longest) / proposals.LONGEST, float(factors.max())
        self._slack = _SMALLEST * proposals.LONGEST * (3 * p**0.5 + 1)
        self._table = self._as_centroids(centroids, factors / self._factor)
        free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 2**31
        self._scores = int(min(_MOST_SCORES, _SHARE * free / _STREAMS / _SCORE_BYTES))

    def least(self, X: Array, count: int) -> tuple[Array, Array]:
        """Each row's `count` least lower bounds in order, and their centroids.

        A row that half precision cannot hold gets bounds that are not finite.
        """
        count = min(count, self._count)
        while True:
            rows = min(_TILE_ROWS, self._scores)
            try:
                tiles = (X[at : at + rows] for at in range(0, len(X) or 1, rows))
                parts = [self._least(tile, count) for tile in tiles]
            except self._torch.OutOfMemoryError:
                if self._scores == 1:
                    raise
                self._scores //= 2
            else:
                lower, which = map(np.concatenate, zip(*parts, strict=True))
                return lower, which

    def _least(self, X: Array, count: int) -> tuple[Array, Array]:
        rows, shrunk = self._augmented(X)
        with _stream(self._torch, self._device):
            found = self.on_device(rows.to(self._device).half(), count)
            scores, which = (own.cpu().numpy() for own in found)
        with np.errstate(all="ignore"):
            lower = scores * (1 - 2.0**-10) - self._slack  # the scores were rounded too
            return lower * (self._factor * self._unit**2 / shrunk[:, None]), which

    def on_device(self, rows: Any, count: int) -> tuple[Any, Any]:
        """For one tile of rows, which meets as many centroids at a time as memory allows."""
        torch, block, found = self._torch, _LINES * _ALIGNED, list[tuple[Any, Any]]()
        step = max(self._scores // max(len(rows), 1) // block, 1) * block
        for first in range(0, len(self._table), step):
            scores = _product(rows, self._table[first : first + step])
            grid = scores.unflatten(1, (_LINES, width := scores.shape[1] // _LINES))
            columns = grid.amin(1).topk(min(count, width), largest=False, sorted=False).indices
            lines = torch.arange(0, scores.shape[1], width, device=self._device)
            places = (columns[:, :, None] + lines).flatten(1)
            found.append((scores.gather(1, places), places + first))
            least, which = (torch.cat(each, 1) for each in zip(*found, strict=True))
            least, best = least.topk(min(count, least.shape[1]), largest=False)
            found = [(least, which.gather(1, best))]
        return found[0][0].float(), found[0][1].int()

    def _as_centroids(self, centroids: Array, factors: Array) -> Any:
        """With padding, which is infinitely far from every row."""
        torch, (K, p), parts = self._torch, centroids.shape, []
        trusted = 1 - _ROUNDING - p * _ADDING
        for at in range(0, K, _TILE_ROWS):
            rows = self._augmented(centroids[at : at + _TILE_ROWS])[0].to(self._device)
            rows *= torch.tensor(factors[at : at + _TILE_ROWS, None], dtype=rows.dtype).to(rows)
            rows[:, :p] *= -2
            rows[:, p : p + 2] = trusted * rows[:, p : p + 2].flip(1)
            parts.append(rows.half())
        padding = parts[0].new_zeros(-K % (_LINES * _ALIGNED), parts[0].shape[1])
        padding[:, p + 1] = torch.inf
        return torch.cat([*parts, padding])

    def _augmented(self, X: Array) -> tuple[Any, Array]:
        """The rows in float32, and how far each was shrunk."""
        shape, shrunk = (len(X), -(-(X.shape[1] + 2) // _ALIGNED) * _ALIGNED), np.empty(len(X))
        pinned = self._device.type == "cuda"  # which is several times as quick to copy
        rows = self._torch.empty(shape, dtype=self._torch.float32, device="cpu", pin_memory=pinned)
        proposals.augment(X, self._centre, self._unit, rows.numpy(), shrunk)
        return rows, shrunk


def _product(first: Any, second: Any) -> Any:
    """On a CPU, products in half precision are very slow, so only the rounding is the same."""
    on_cpu = first.device.type == "cpu"
    return (first.float() @ second.float().T).half() if on_cpu else first @ second.T


@contextmanager
def _stream(torch: Any, device: Any) -> Iterator[None]:
    """One of a few, since torch keeps memory apart for each stream that it has ever used."""
    if device.type != "cuda":
        yield
        return
    free = _streams(torch, device)
    stream = free.get()
    try:
        stream.wait_stream(torch.cuda.default_stream(device))  # which made the table
        with torch.cuda.stream(stream):
            yield
    finally:
        free.put(stream)


@cache
def _streams(torch: Any, device: Any) -> "SimpleQueue[Any]":
    free: SimpleQueue[Any] = SimpleQueue()
    for _ in range(_STREAMS):
        free.put(torch.cuda.Stream(device))
    return free


def multiplier(matrix: Array, name: str) -> Callable[[Array], Array]:
    """A function that gives `X @ matrix.T` in float32, from a copy of the matrix on the device."""
    import torch

    device = checked_device(name)
    held = torch.from_numpy(matrix).to(device)

    def product(X: Array) -> Array:
        with _stream(torch, device):
            return (torch.tensor(X, device=device) @ held.T).cpu().numpy()

    return product
