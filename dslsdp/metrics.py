"""Compare two labellings, out of core."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from dslsdp.api.labels import open_label_array
from dslsdp.engine.runner import Engine, compute_on
from dslsdp.engine.tasks import Pass
from dslsdp.errors import InputError
from dslsdp.sources.graphs import Call
from dslsdp.sources.grid import Grid
from dslsdp.sources.per_row import line_up, unpacked, whole_numbers
from dslsdp.sources.protocol import Reading

__all__ = ["misclassification_rate"]


def misclassification_rate(
    truth: Any,
    labels: Any,
    *,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> float:
    """Measure the share of rows labelled wrongly, under the best matching of the clusters.

    Parameters
    ----------
    truth, labels : array-like, Result or path
        Two labellings. Rows with -1 or NaN in either are left out. The numbers of clusters may
        differ, and then the rows of an unmatched cluster are wrong.
    storage_options, client : optional
        As for `dslsdp.fit`.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> misclassification_rate([0, 0, 1, 1], [5, 5, 5, 2])
    0.25
    """
    reading = Reading(storage_options=storage_options, compute=partial(compute_on, client))
    first, second = (open_label_array(given, reading) for given in (truth, labels))
    widest = max(
        first,
        second,
        key=lambda opened: (
            sum(size > 1 for size in opened.reader.shape) - 0.1 * len(opened.reader.shape)
        ),
    )
    shaped = widest.reader
    if not shaped.shape or math.prod(shaped.shape) == 0:
        raise InputError("There are no labels to compare.")
    grid = Grid.plan(shaped.shape, shaped.chunks, 8, shaped.chunk_bytes)
    both = [line_up(opened, grid, widest.dimensions, "label") for opened in (first, second)]

    def call(number: int) -> Call:
        return (
            _pairs,
            grid.rows(number).start,
            [side.packing for side in both],
            *(side.piece(number) for side in both),
        )

    counts: Counter[tuple[int, int]] = Counter()
    with Engine(client, progress=False) as engine:
        for part in engine.run(Pass("compare", len(grid), call)):
            counts.update(part)
    if not counts:
        raise InputError("Every row is labelled -1, so there is nothing to compare.")
    rows, columns = (np.unique(side, return_inverse=True)[1] for side in zip(*counts, strict=True))
    table = np.zeros((rows.max() + 1, columns.max() + 1), dtype=np.int64)
    table[rows, columns] = list(counts.values())
    return float((table.sum() - table[linear_sum_assignment(-table)].sum()) / table.sum())


def _pairs(start: int, packings: list[Any], *pieces: Any) -> dict[tuple[int, int], int]:
    sides = list(map(unpacked, packings, pieces))
    rows = np.flatnonzero(np.all([(side != -1) & (side == side) for side in sides], axis=0))
    (a, in_a), (b, in_b) = (
        np.unique(whole_numbers(side[rows], rows + start), return_inverse=True) for side in sides
    )
    codes, counts = np.unique(in_a * len(b) + in_b, return_counts=True)
    return {(a[c // len(b)], b[c % len(b)]): n for c, n in zip(codes, counts, strict=True)}
