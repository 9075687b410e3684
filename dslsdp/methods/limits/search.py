"""The stages of a fit within size limits, which follow a fit without them.

The search is the default fit's, on a uniform sample with the limits scaled to it. Its descent and
its SDPs both keep to the limits. `assignment.py` then makes them hold exactly on all the rows.
"""

from dataclasses import replace

import numpy as np

from dslsdp.core.arrays import Array, dense
from dslsdp.core.limits.offsets import JITTER, Offsets
from dslsdp.core.points import Partition
from dslsdp.methods.default.hierarchical import hierarchical_start
from dslsdp.methods.default.search import search
from dslsdp.methods.efforts import Effort
from dslsdp.methods.limits.assignment import assign_within
from dslsdp.methods.setup import Setup
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted
from dslsdp.passes.parallel_descent import descend_all, means
from dslsdp.sdp.local_solver import MOST_ARRANGED
from dslsdp.settings import Limits

# Two starts are compared after this many steps of descent.
_TRIAL_STEPS = 5
# A step of descent costs several times one without limits, so it must gain this many times as much.
_DEARER_STEP = 5


def fit_within(setup: Setup, limits: Limits, unlimited: Array | None) -> Lifted:
    """`unlimited` is the centroids without limits, unless the rows are too few to have them."""
    rows, K, effort = setup.rows, setup.K, _adapted(setup.effort)
    rows.limits = limits.scaled(len(rows) / setup.n)
    setup = replace(setup, effort=effort)
    starts = [_on_rows(setup) if unlimited is None else unlimited]
    if K > MOST_ARRANGED and unlimited is not None and not setup.keep_numbers:
        starts += [hierarchical_start(setup).labeller.centroids] * _far_off(setup, unlimited)
    trials = [descend_all(rows, rows.assign(c), K, effort.tolerance, _TRIAL_STEPS) for c in starts]
    labels = search(setup, rows, min(trials, key=lambda trial: trial.cost).labels, True).labels
    best = descend_all(rows, labels, K, effort.tolerance, effort.max_iter)
    labeller = Labeller(means(rows, best.labels, K), offsets=_for_all_rows(setup, best))
    return assign_within(setup, limits, labeller if setup.keep_numbers else labeller.in_order())


def _adapted(effort: Effort) -> Effort:
    """Sure swaps are not sure within limits, so even the quick effort has a round of SDPs."""
    tolerance = min(_DEARER_STEP * effort.tolerance, 1e-3)
    rounds = effort.rounds if effort.tries else 1
    return replace(effort, tries=max(effort.tries, 1), rounds=rounds, tolerance=tolerance)


def _on_rows(setup: Setup) -> Array:
    batch = setup.sample.batch
    return dense(batch.values[np.arange(setup.K) % len(batch)]).astype(np.float64)


def _far_off(setup: Setup, centroids: Array) -> bool:
    """Whether a tenth of the rows must move. Descent alone would shift the centroids too slowly."""
    rows = setup.rows
    assert rows.limits
    sizes = np.bincount(rows.nearest(centroids).labels, minlength=setup.K)
    outside = sizes - np.clip(sizes, rows.limits.least, rows.limits.most)
    return bool(max(outside[outside > 0].sum(), -outside[outside < 0].sum()) > len(rows) / 10)


def _for_all_rows(setup: Setup, best: Partition) -> Offsets:
    """The sample's weights are scaled up to stand for the data, and so its offsets are too."""
    values = np.zeros(setup.K) if best.offsets is None else best.offsets * len(setup.rows) / setup.n
    usual = max(best.cost / setup.n, float(np.ptp(values))) or 1.0
    return Offsets(values, JITTER * usual, weighted=True)
