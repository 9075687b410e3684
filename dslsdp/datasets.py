"""The paper's Gaussian mixture, made lazily at any size."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import zarr

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import Permutation, generator
from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Pass
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.settings import whole_number
from dslsdp.sources.graphs import grid_array
from dslsdp.sources.grid import TASK_BYTES, Grid
from dslsdp.theory import full_threshold

__all__ = ["Mixture", "mixture"]

# Noise comes in pages of about this many numbers, each with its own seed, so any range of rows can
# be made alone and the values do not depend on the chunking.
_PAGE_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussian clusters of unit variance, as `mixture` returns them.

    Attributes
    ----------
    centres : ndarray of shape (K, p)
        The true centres.
    sizes : ndarray of shape (K,)
        The rows in each cluster.

    Examples
    --------
    >>> mixture(100, 5, 4).sizes.tolist()
    [25, 25, 25, 25]
    """

    centres: Array
    sizes: Array
    _shuffle: Permutation | None
    _seed: int
    _dtype: np.dtype[Any]
    _chunk_rows: int

    @property
    def _shape(self) -> tuple[int, int]:
        return int(self.sizes.sum()), self.centres.shape[1]

    @property
    def X(self) -> da.Array:
        """The rows, as a lazy Dask array of shape (n, p)."""
        return self._lazy(self._values, self._shape, self._dtype)

    @property
    def labels(self) -> da.Array:
        """Each row's true cluster, as a lazy Dask array."""
        return self._lazy(self._labels, self._shape[:1], np.dtype(np.int32))

    def to_zarr(
        self,
        path: str | os.PathLike[str],
        *,
        chunks: Any = "auto",
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write `X` as a new zarr array, on the current cluster if there is one.

        Parameters
        ----------
        path : path
            A path or URL at which there is nothing yet.
        chunks : tuple of int or "auto", default="auto"
            The shape of a chunk, or zarr's default.
        storage_options : dict, optional
            The fsspec options, if it is a URL.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mixture(100, 5, 4).to_zarr(f"{folder}/rows.zarr")
        """
        location = Location.of(path, storage_options)
        if location.is_file() or location.children():
            raise StorageError(f"{location} already exists. Remove it, or choose another path.")
        with location.explained("create"):
            store = location.store(read_only=False)
            array = zarr.create_array(store, shape=self._shape, dtype=self._dtype, chunks=chunks)
        n, p = self._shape
        height = array.chunks[0]
        grid = Grid((n,), 0, height * max(1, TASK_BYTES // (height * p * self._dtype.itemsize)))
        with Engine() as engine:
            write = Pass("write", len(grid), lambda i: (self._write, location, grid.rows(i)))
            for _ in engine.run(write):
                pass

    def _write(self, location: Location, rows: range) -> None:
        values = self._values(rows)

        def write() -> None:
            zarr.open_array(location.store(read_only=False), mode="r+")[rows.start : rows.stop] = (
                values
            )

        location.attempt("write", write)

    def _lazy(self, make: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
        grid = Grid(shape, 0, min(self._chunk_rows, shape[0]))
        rows = replace(grid, shape=shape[:1]).rows
        return grid_array(grid, dtype, lambda number: (make, rows(number)))

    def _labels(self, rows: range) -> Array:
        places = np.arange(rows.start, rows.stop)
        if self._shuffle:
            places = self._shuffle.position_of(places)
        return np.searchsorted(np.cumsum(self.sizes), places, side="right").astype(np.int32)

    def _values(self, rows: range) -> Array:
        K, p = self.centres.shape
        height = max(1, _PAGE_NUMBERS // p)
        first = rows.start // height
        pages = np.empty((-(-rows.stop // height) - first, height, p), dtype=np.float32)
        for number, page in enumerate(pages, first):
            generator(self._seed, "noise", number).standard_normal(dtype=np.float32, out=page)
        skipped = rows.start - first * height
        values = pages.reshape(-1, p)[skipped : skipped + len(rows)].astype(self._dtype, copy=False)
        values[:, :K] += self.centres[:, :K].astype(self._dtype)[self._labels(rows)]
        return values


def mixture(
    n: int,
    p: int,
    K: int,
    *,
    separation: float = 1.2,
    shares: Sequence[float] | None = None,
    shuffle: bool = False,
    seed: int = 0,
    dtype: Any = "float32",
    chunk_rows: int | None = None,
) -> Mixture:
    """Make the paper's mixture: K centres on a regular simplex in p dimensions, with unit noise.

    Parameters
    ----------
    n, p, K : int
        The rows, columns and clusters. p is at least K - 1.
    separation : float, default=1.2
        The distance between centres, as a multiple of the root of
        `dslsdp.theory.full_threshold`. Above 1, exact recovery is possible.
    shares : sequence of float, optional
        The relative sizes of the clusters, such as (1, 1, 3, 3). They are equal by default.
    shuffle : bool, default=False
        Put the rows in random order, and not sorted by cluster.
    seed : int, default=0
        The values depend on this and on the other arguments, but never on `chunk_rows`.
    dtype : dtype, default="float32"
        A floating-point type.
    chunk_rows : int, optional
        The rows in each chunk of the lazy arrays.

    Returns
    -------
    Mixture
        Nothing is computed until it is used.

    Examples
    --------
    >>> data = mixture(10**9, 100, 4, shares=(1, 1, 3, 3))
    >>> data.X.shape, data.sizes.tolist()
    ((1000000000, 100), [125000000, 125000000, 375000000, 375000000])
    """
    K = whole_number("K", K, 2)
    n, p = whole_number("n", n, K), whole_number("p (at least K - 1)", p, K - 1)
    weights = np.ones(K) if shares is None else np.asarray(shares, dtype=np.float64)
    if weights.shape != (K,) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"shares must be {K} positive numbers; got {shares!r}.")
    if not isinstance(separation, int | float | np.number) or not 0 <= separation < math.inf:
        raise InputError(f"separation must be 0 or more; got {separation!r}.")
    try:
        floating = np.dtype(dtype).kind == "f"
    except TypeError:
        floating = False
    if not floating:
        raise InputError(f"dtype must be a floating-point type; got {dtype!r}.")
    sizes = np.diff(np.rint(n * np.cumsum(weights) / weights.sum()).astype(np.int64), prepend=0)
    # The unit vectors are sqrt(2) apart, and so is this point on the diagonal from all of them.
    vertices = np.eye(K, p)
    if p < K:
        vertices[-1] = (1 - math.sqrt(K)) / p
    centres = vertices * separation * math.sqrt(full_threshold(sizes.tolist(), p) / 2)
    rows = (
        max(1, TASK_BYTES // (p * np.dtype(dtype).itemsize)) if chunk_rows is None else chunk_rows
    )
    seed = whole_number("seed", seed, 0)
    # Its own stream: with the seed of a fit, the same permutation would sort the fit's blocks.
    order = Permutation(n, int(generator(seed, "row order").integers(2**63))) if shuffle else None
    return Mixture(
        centres, sizes, order, seed, np.dtype(dtype), whole_number("chunk_rows", rows, 1)
    )
