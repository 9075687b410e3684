"""Each row's nearest centroids, by the quickest arithmetic that can tell them apart.

That is half precision on any device, then products in 8 bits, then products by BLAS, and then
differences. Each kind takes over the rows that the one before it has blurred. So an exact answer
depends neither on the rows that came with a row, nor on how far they lie from the origin. Residuals
and sums are always in float64.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dslsdp.core.arrays import Array, Values, rough_median
from dslsdp.core.distances import residual_squares, squared_norms
from dslsdp.core.kernels import proposals, routing, scoring
from dslsdp.core.scoring import sparse_rows
from dslsdp.core.scoring.device import DeviceTable, checked_device, multiplier
from dslsdp.core.scoring.quantised import (
    BLURRED,
    FLOAT32_LENGTHS,
    Quantised,
    quantisable,
    quantised,
)
from dslsdp.core.scoring.routes import ROUTED_ROWS, Lists, Routes
from dslsdp.core.threads import once, parallel_map

# A thread takes rows until it has about this many products to make, which is about a millisecond.
# In 8 bits it makes the second many times as many.
_PART_WORK, _QUICKER_IN_8_BITS = 2**25, 8
# Sparse rows are scored against every centroid, in a table of this size.
_SPARSE_SCORES = 2**19
# So few differences take NumPy no time, and spare a first fit the compiling of a large kernel.
_TINY_WORK = 2**16
# Fewer rows would not repay the making of an 8-bit table for a rough ranking.
_QUANTISED_ROWS = 1024
# With no more centroids, or no more columns, BLAS spends too long on arranging its operands.
_FEW_CENTROIDS, _FEW_COLUMNS = 32, 16
# A distance from a product is kept if it is above this share of its terms, which leaves it five
# digits in float32 and twelve in float64.
_CANCELLED = {"f": 2**-7, "d": 1e-4}

# A device proposes so many more centroids than are wanted. If all are close, the CPU takes over.
_SPARE_CANDIDATES = 12

# One kind of arithmetic. It gives arrays with an entry for each row, and marks the rows in doubt.
Way = Callable[..., tuple[tuple[Array, ...], Array]]


class Nearest(NamedTuple):
    """Each row's centroid, its squared distance, and at least how much more any other's is."""

    labels: Array
    distances: Array
    margins: Array

    @classmethod
    def empty(cls, rows: int) -> "Nearest":
        return cls(np.empty(rows, np.int64), np.empty(rows), np.empty(rows))


class Ranking(NamedTuple):
    """Each row's `least` squared distances, to `which` centroids, and that to its `own`."""

    least: Array
    which: Array
    own: Array

    @classmethod
    def of_three(cls, X: Array) -> "Ranking":
        n = len(X)
        return cls(np.empty((n, 3), X.dtype), np.empty((n, 3), np.int32), np.empty(n))


class Scorer:
    """With `routes`, a row meets only the centroids in the groups that it visits.

    In a ranking, distances to centroid k count `factors[k]` times. An exact tie goes to the lower
    number. Tables are made when they are first needed, once in each process. A `device`
    scores dense rows, unless their exact answer depends on the routes.
    """

    def __init__(
        self,
        centroids: Array,
        routes: Routes | None = None,
        factors: Array | None = None,
        device: str | None = None,
    ) -> None:
        self.centroids, self.routes = np.ascontiguousarray(centroids, np.float64), routes
        self._factors = np.ones(len(centroids)) if factors is None else factors
        self._device = device

    def __reduce__(self) -> tuple[Any, ...]:
        """Its tables do not travel, since another worker may have another kind of CPU."""
        return Scorer, (self.centroids, self.routes, self._factors, self._device)

    def __sizeof__(self) -> int:
        return int(self.centroids.nbytes)

    def top(
        self,
        X: Values,
        count: int,
        exact: bool,
        labels: Array | None = None,
        visits: Array | None = None,
    ) -> Ranking:
        """The `count` nearest, in order. Where a row meets fewer, the rest are infinitely far.

        If `exact`, they are those that float64 would give, on any machine. Otherwise centre X
        first. A row passes over the centroid of its label, if it is given one. Its `visits`, if
        they were found for much the same centroids in the same groups, spare it the routing.
        """
        n, ways = X.shape[0], list[Way]()
        skipped = np.full(n, -1) if labels is None else labels
        tiny = count > 3 and not self.routes and n * self.centroids.size <= _TINY_WORK
        if sparse.issparse(X) or (tiny and count <= len(self.centroids)):
            ways.append(partial(self._top_of_all, count))
        elif self._device and not (exact and self.routes):
            ways = [partial(self._top_on_device, count), partial(self._top_unrouted, count)]
            return Ranking(*_by_parts(partial(_surest, ways), ROUTED_ROWS, _floats(X), skipped))
        elif exact or count > 3 or self.routes:
            return self._top_in_groups(_floats(X), count, exact, labels, visits)
        else:
            large = X.dtype == np.float32 and n >= _QUANTISED_ROWS
            ways += [self._three_in_integers] if large and self._integers() else []
            ways += [partial(way, *self._as(X.dtype)) for way in self._ways_in_floats(n)]
        least, which, own = self._in_parts(ways, X, skipped)
        return Ranking(least[:, :count], which[:, :count], own)

    def visits(self, X: Array, exact: bool = False) -> Array | None:
        """The groups that each row is routed to, if there are routes."""
        if not self.routes:
            return None
        lists, router = self._grouped()
        probes = min(self.routes.probes, len(lists))
        return router._top_in_groups(_floats(X), probes, exact, None, None).which

    def nearest(self, X: Values, visits: Array | None = None) -> Nearest:
        """Exactly. With routes, the margins are 0."""
        if sparse.issparse(X):
            return Nearest(*self._in_parts([self._nearest_of_all], X))
        if self.routes:
            least, which, _ = self.top(X, 1, True, None, visits)
            return Nearest(which[:, 0].astype(np.int64), least[:, 0], np.zeros(len(X)))
        X, ways = _floats(X), list[Way]([self._nearest_in_integers] if self._integers() else [])
        dtypes = [np.float32] * (X.dtype == np.float32 and self._suits_float32()) + [np.float64]
        ways += [partial(self._nearest_in_floats, np.dtype(dtype)) for dtype in dtypes]
        if self._device:
            ways = [self._nearest_on_device, *ways, self._nearest_of_all]
            return Nearest(*_by_parts(partial(_surest, ways), ROUTED_ROWS, X))
        return Nearest(*self._in_parts([*ways, self._nearest_of_all], X))

    def distances(self, X: Values, labels: Array) -> Array:
        """Each row's squared distance to the centroid of its label."""
        if sparse.issparse(X):
            return sparse_rows.own_distances(X, labels, self.centroids, self._for_sparse()[1])
        return residual_squares(np.ascontiguousarray(X), labels, self.centroids)

    def distance_table(self, X: Values) -> Array:
        """The (rows, K) squared distances, by a matrix product, in the precision of X."""
        if sparse.issparse(X):
            return np.ascontiguousarray(self._all_distances(X))
        narrow = X.dtype == np.float32 and self._suits_float32()
        X = np.ascontiguousarray(X, np.float32 if narrow else np.float64)
        table = self._centred(X.dtype)
        moved = table.moved(X)
        scores = self._multiplier()(moved) if narrow and self._device else moved @ table.centroids.T
        cancelled = _CANCELLED[X.dtype.char]
        scoring.complete_distances(X, moved, self.centroids, table.bias, cancelled, scores)
        return scores

    def lower_bounds(self, X: Array) -> Array:
        """No more than that table, for float32 rows, and sooner. It may have further columns."""
        if not self._device and self._integers():
            return self._integers().bounds(X)
        table = self.distance_table(X).astype(np.float32, copy=False)
        return np.multiply(table, 1 - self.blur(X.dtype), out=table)

    def blur(self, dtype: Any) -> float:
        """The most that a distance in such a table is off by, as a share of it."""
        return self._centred(dtype).noise * (3 / _CANCELLED[dtype.char] + 2)

    def add_residuals(self, X: Values, weights: Array, labels: Array, sums: Array) -> None:
        """Add w (x - c) to the sum of each row's cluster."""
        if sparse.issparse(X):
            sums += sparse_rows.residual_sums(X, weights, labels, self.centroids)
        else:
            scoring.add_residuals(np.ascontiguousarray(X), weights, labels, self.centroids, sums)

    def _in_parts(self, ways: list[Way], X: Values, *by_row: Array) -> tuple[Array, ...]:
        K, p = self.centroids.shape
        if sparse.issparse(X):
            step = max(1, _SPARSE_SCORES // K)
        else:
            work = _PART_WORK * (_QUICKER_IN_8_BITS if quantisable(K, p) else 1)
            step = max(512, work // ((K + 16) * (p + 16)) // 512 * 512)
        return _by_parts(partial(_surest, ways), step, X, *by_row)

    # The three nearest of all the centroids, roughly.

    def _ways_in_floats(self, rows: int) -> list[Way]:
        K, p = self.centroids.shape
        few = K <= _FEW_CENTROIDS or p <= _FEW_COLUMNS or rows * K * p <= _PART_WORK // 4
        return [_by_differences] if few else [_by_products, _by_differences]

    def _three_in_integers(self, X: Array, skipped: Array) -> tuple[Ranking, Array]:
        noise = self._integers().rank(X, skipped, *(found := Ranking.of_three(X)))
        return found, ~(noise <= BLURRED * found.least[:, 0])

    # The nearest of all the centroids, exactly. A row that is in doubt gets the label -1.

    def _nearest_in_integers(self, X: Array) -> tuple[Nearest, Array]:
        self._integers().nearest(X, self.centroids, *(found := Nearest.empty(len(X))))
        return found, found.labels < 0

    def _nearest_in_floats(self, dtype: Any, X: Array) -> tuple[Nearest, Array]:
        X, table, found = X.astype(dtype, copy=False), self._centred(dtype), Nearest.empty(len(X))
        ways = [partial(way, table.centroids, table.ones) for way in self._ways_in_floats(len(X))]
        least, which, _ = _surest(ways, table.moved(X), np.full(len(X), -1))
        scoring.settle(X, self.centroids, least, which, table.reach, table.noise, *found)
        return found, found.labels < 0

    def _nearest_of_all(self, X: Values) -> tuple[Nearest, Array]:
        distances = self._all_distances(X)
        labels, rows = distances.argmin(axis=1), np.arange(len(distances))
        best = distances[rows, labels]
        distances[rows, labels] = np.inf
        return Nearest(labels, best, distances.min(axis=1) - best), labels < 0

    def _top_of_all(self, count: int, X: Values, skipped: Array) -> tuple[Ranking, Array]:
        distances = self._all_distances(X)
        is_own = np.arange(len(self.centroids)) == skipped[:, None]
        scores = np.where(is_own, np.inf, distances * self._factors)
        which = np.argsort(scores, axis=1, kind="stable")[:, :count]
        own = (distances * is_own).sum(axis=1)
        return Ranking(np.take_along_axis(scores, which, axis=1), which, own), own < 0

    def _all_distances(self, X: Values) -> Array:
        if sparse.issparse(X):
            return sparse_rows.all_distances(X, self.centroids, *self._for_sparse())
        return np.column_stack([squared_norms(X - c) for c in self.centroids])

    # Any number of the nearest, among some groups. Without routes, all the centroids are one group.

    def _top_in_groups(
        self, X: Array, count: int, exact: bool, labels: Array | None, visits: Array | None
    ) -> Ranking:
        more = count + (labels is not None)
        kinds = [] if not self._grouped_integers() else [True] if exact else [False, True]
        ways: list[Way] = [partial(self._visit_in_integers, more, measured) for measured in kinds]
        ways.append(partial(self._visit_in_floats, more))
        visits = self.visits(X, exact) if visits is None else visits
        chosen = np.zeros((len(X), 1), np.int32) if visits is None else visits
        least, which = _by_parts(partial(_surest, ways), ROUTED_ROWS, X, chosen)
        if labels is None:
            return Ranking(least, which, np.full(len(X), np.inf))
        own = np.where(which == labels[:, None], least, np.inf).min(axis=1) / self._factors[labels]
        return Ranking(*_without(labels, least, which), own)

    def _visit_in_integers(self, count: int, exact: bool, X: Array, chosen: Array) -> Any:
        table, found, noise = self._grouped_integers(), _no_neighbours(X, count), np.empty(len(X))
        problem = *self._lists().visits(chosen), self.centroids, self._factors, exact
        arguments: Any = table.centres, table.centre_of, *table.table, *problem, *found, noise
        routing.in_integers(table.kind, X, *arguments)
        last = found[0][:, -1]
        return found, np.isinf(last + noise) | (noise > BLURRED * last)

    def _visit_in_floats(self, count: int, X: Array, chosen: Array) -> Any:
        narrow = X.dtype == np.float32 and self._suits_float32()
        X, found = X if narrow else X.astype(np.float64), _no_neighbours(X, count)
        problem = *self._lists().visits(chosen), self.centroids, self._factors
        routing.in_floats(*(X, *self._grouped_floats(X.dtype), *problem, *found))
        return found, np.zeros(len(X), bool)

    # Exactly, among the candidates that a device proposes.

    def _measured(self, count: int, X: Array) -> tuple[Array, Array, Array]:
        """The `count` least distances, their centroids, and a lower bound on any other distance."""
        lower, proposed = self._on_device().least(X, count + _SPARE_CANDIDATES)
        (least, which), rest = _no_neighbours(X, count), np.empty(len(X))
        proposals.measure(X, self.centroids, self._factors, lower, proposed, least, which, rest)
        return least, which, rest

    def _nearest_on_device(self, X: Array) -> tuple[Nearest, Array]:
        least, which, rest = self._measured(1, X)
        found = Nearest(which[:, 0].astype(np.int64), least[:, 0], rest - least[:, 0])
        return found, np.isnan(rest)

    def _top_on_device(self, count: int, X: Array, skipped: Array) -> tuple[Ranking, Array]:
        least, which, rest = self._measured(count + 1, X)
        return self._without_own(X, skipped, least, which), np.isnan(rest)

    def _top_unrouted(self, count: int, X: Array, skipped: Array) -> tuple[Ranking, Array]:
        least, which, _ = self._on_the_cpu().top(X, count + 1, exact=True)
        return self._without_own(X, skipped, least, which), np.zeros(len(X), bool)

    def _without_own(self, X: Array, skipped: Array, least: Array, which: Array) -> Ranking:
        labelled = (skipped >= 0).any()
        own = self.distances(X, np.maximum(skipped, 0)) if labelled else np.full(len(X), np.inf)
        return Ranking(*_without(skipped, least, which), own)

    # The tables.

    @once
    def _on_device(self) -> DeviceTable:
        return DeviceTable(self.centroids, self._factors, checked_device(self._device))

    @once
    def _multiplier(self) -> Callable[[Array], Array]:
        return multiplier(self._centred(np.dtype(np.float32)).centroids, str(self._device))

    @once
    def _on_the_cpu(self) -> "Scorer":
        return Scorer(self.centroids, None, self._factors)

    @once
    def _integers(self) -> Quantised | None:
        return quantised(self.centroids, self._factors)

    @once
    def _as(self, dtype: Any) -> tuple[Array, Array]:
        return self.centroids.astype(dtype), self._factors.astype(dtype)

    @once
    def _centred(self, dtype: Any) -> "_Centred":
        return _Centred(self.centroids, dtype)

    @once
    def _suits_float32(self) -> bool:
        least, most = self.centroids.min(axis=0), self.centroids.max(axis=0)
        largest = max(most.max(), -least.min())
        return bool((most - least).max() > FLOAT32_LENGTHS[0] and largest < FLOAT32_LENGTHS[1])

    @once
    def _for_sparse(self) -> tuple[Array, Array]:
        return np.multiply(self.centroids.T, -2, order="C"), squared_norms(self.centroids)

    @once
    def _grouped(self) -> tuple[Lists, "Scorer"]:
        """The groups, and what routes a row to them."""
        lists = Lists(self.centroids, self.routes)
        router = Scorer(lists.means)
        if len(lists) > 1:
            lists.fill_gaps(*router.top(self.centroids, min(3, len(lists)), True)[:2])
        return lists, router

    def _lists(self) -> Lists:
        return self._grouped()[0]

    @once
    def _grouped_integers(self) -> Quantised | None:
        return quantised(self.centroids, self._factors, self._lists())

    @once
    def _grouped_floats(self, dtype: Any) -> tuple[Array, Array]:
        names, edges = self._lists().names, self._lists().edges
        centres, moved = np.empty((len(edges) - 1, self.centroids.shape[1])), list[Array]()
        for centre, own in zip(centres, np.split(names, edges[1:-1]), strict=True):
            centre[:] = rough_median(self.centroids[own[own >= 0]])
            moved.append((self.centroids[own] - centre).astype(dtype))
        return centres, np.concatenate(moved)


class _Centred:
    """The centroids in one precision, near the origin, with the error that scores may have."""

    def __init__(self, centroids: Array, dtype: Any) -> None:
        centre = rough_median(centroids).astype(dtype)
        # Centring rows costs a sweep over them, so do it only when the origin is far away.
        far = squared_norms(centroids).min() > 16 * np.median(squared_norms(centroids - centre))
        self._centre = centre if far else None
        around = centroids - centre if far else centroids
        self.centroids, self.bias = around.astype(dtype), squared_norms(around).astype(dtype)
        self.reach, self.ones = 2 * np.sqrt(squared_norms(around)), np.ones(len(around), dtype)
        self.noise = float(np.finfo(dtype).eps) * (2 + centroids.shape[1] ** 0.5)

    def moved(self, X: Array) -> Array:
        return X if self._centre is None else X - self._centre


def _surest(ways: Sequence[Way], X: Values, *by_row: Array) -> tuple[Array, ...]:
    """The one fallback: each row gets the answer of the first way that is sure of it."""
    found, doubtful = ways[0](X, *by_row)
    if len(ways) > 1 and doubtful.any():
        better = _surest(ways[1:], X[doubtful], *(values[doubtful] for values in by_row))
        for whole, part in zip(found, better, strict=True):
            whole[doubtful] = part
    return found


def _by_parts(
    work: Callable[..., tuple[Array, ...]], step: int, X: Values, *by_row: Array
) -> tuple[Array, ...]:
    if X.shape[0] <= step:
        return work(X, *by_row)
    parts = [slice(start, start + step) for start in range(0, X.shape[0], step)]
    found = parallel_map(lambda at: work(X[at], *(values[at] for values in by_row)), parts)
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _by_products(centroids: Array, factors: Array, X: Array, skipped: Array) -> Any:
    found, noise = Ranking.of_three(X), np.empty(len(X))
    scoring.by_products(X, centroids, factors, skipped, *found, noise)
    return found, found.least[:, 0] < noise


def _by_differences(centroids: Array, factors: Array, X: Array, skipped: Array) -> Any:
    scoring.by_differences(X, centroids, factors, skipped, *(found := Ranking.of_three(X)))
    return found, np.zeros(len(X), bool)


def _without(labels: Array, least: Array, which: Array) -> tuple[Array, Array]:
    """Lists that are one shorter: less each row's own centroid, or else less their last."""
    past = np.logical_or.accumulate(which[:, :-1] == labels[:, None], axis=1)
    return np.where(past, least[:, 1:], least[:, :-1]), np.where(past, which[:, 1:], which[:, :-1])


def _no_neighbours(X: Array, count: int) -> tuple[Array, Array]:
    return np.full((len(X), count), np.inf), np.full((len(X), count), -1, np.int32)


def _floats(X: Array) -> Array:
    return np.ascontiguousarray(X, np.float32 if X.dtype == np.float32 else np.float64)
