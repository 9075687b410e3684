"""Centroids in half precision on one of torch's devices, which proposes each row's nearest.

Rows and centroids are measured from a common centre, and brought to one length. A product of two is
then wrong by at most a known share of that length squared, which gives each distance a lower bound.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array, rough_median
from dslsdp.core.distances import squared_norms
from dslsdp.errors import InputError, missing_extra

# At this length no product overflows in half precision, and no value that matters underflows.
_LENGTH = 128.0
# Each factor and the result are rounded to half precision. The fourth covers the rest.
_ROUNDING = 4 * 2.0**-11
# A tile has at most this many scores. Each takes so many bytes, and a tile this share of the free
# memory, since a worker's threads have one each.
_MOST_SCORES, _SCORE_BYTES, _SHARE = 2**27, 16, 1 / 32
_TILE_ROWS = 2**12
_own = threading.local()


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

        self._torch, self._device, self._centre = torch, device, rough_median(centroids)
        self._unit = float(np.abs(centroids - self._centre).max()) or 1.0
        self._error = _ROUNDING + centroids.shape[1] * 2.0**-22
        self._directions, self._lengths = self._placed(centroids)
        self._factors = self._sent(factors.astype(np.float32))
        free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 2**33
        self._scores = int(min(_MOST_SCORES, _SHARE * free / _SCORE_BYTES))

    def least(self, X: Array, count: int) -> tuple[Array, Array]:
        """Each row's `count` least lower bounds in order, and their centroids.

        A row that float32 cannot hold gets bounds that are not finite.
        """
        while True:
            rows = min(_TILE_ROWS, self._scores)
            try:
                with _own_stream(self._torch, self._device):
                    tiles = (X[at : at + rows] for at in range(0, len(X) or 1, rows))
                    parts = [self._least(tile, count, self._scores // rows) for tile in tiles]
            except self._torch.OutOfMemoryError:
                if self._scores == 1:
                    raise
                self._scores //= 2
            else:
                lower, which = map(np.concatenate, zip(*parts, strict=True))
                return lower.astype(float) * self._unit**2, which.astype(np.int32)

    def _least(self, X: Array, count: int, step: int) -> tuple[Array, Array]:
        found = self.on_device(*self._placed(X), count, step)
        return found[0].cpu().numpy(), found[1].cpu().numpy()

    def on_device(self, directions: Any, lengths: Any, count: int, step: int) -> tuple[Any, Any]:
        """For one tile of rows, which meets `step` centroids at a time."""
        torch, kept = self._torch, list[tuple[Any, Any]]()
        for first in range(0, len(self._factors), step):
            own = slice(first, first + step)
            theirs = self._lengths[own]
            scores = _product(directions, self._directions[own]).float()
            scores.add_(self._error * _LENGTH**2).mul_(theirs * (-2 / _LENGTH**2))
            scores.mul_(lengths[:, None]).add_(theirs**2 * (1 - 1e-5))
            scores.add_((lengths**2 * (1 - 1e-5) - 1e-30)[:, None]).mul_(self._factors[own])
            least, which = scores.topk(min(count, len(theirs)), largest=False)
            least, which = (
                torch.cat(each, 1) for each in zip(*kept, (least, which + first), strict=True)
            )
            least, best = least.topk(min(count, least.shape[1]), largest=False)
            kept = [(least, which.gather(1, best))]
        return kept[0]

    def _placed(self, X: Array) -> tuple[Any, Any]:
        """The rows' directions and lengths, on the device."""
        with np.errstate(all="ignore"):
            moved = X - self._centre
            lengths = np.sqrt(squared_norms(moved))
            moved *= (_LENGTH / np.maximum(lengths, 1e-300))[:, None]
            lengths = (lengths / self._unit).astype(np.float32)
        return self._sent(moved.astype(np.float32)).half(), self._sent(lengths)

    def _sent(self, values: Array) -> Any:
        return self._torch.from_numpy(values).to(self._device)


def _product(first: Any, second: Any) -> Any:
    """On a CPU, products in half precision are very slow, so only the rounding is the same."""
    on_cpu = first.device.type == "cpu"
    return (first.float() @ second.float().T).half() if on_cpu else first @ second.T


def _own_stream(torch: Any, device: Any) -> Any:
    """Each thread has one, so that its copies go on while another's products are made."""
    if device.type != "cuda":
        return nullcontext()
    if (stream := vars(_own).get(device)) is None:
        stream = vars(_own)[device] = torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.default_stream(device))  # which made the table
    return torch.cuda.stream(stream)


def multiplier(matrix: Array, name: str) -> Callable[[Array], Array]:
    """A function that gives `X @ matrix.T` in float32, from a copy of the matrix on the device."""
    import torch

    device = checked_device(name)
    held = torch.from_numpy(matrix).to(device)

    def product(X: Array) -> Array:
        with _own_stream(torch, device):
            return (torch.tensor(X, device=device) @ held.T).cpu().numpy()

    return product
