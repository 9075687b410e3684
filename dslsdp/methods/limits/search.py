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
# So must a round of SDPs on more numbers than this, where the search also has half the patience.
_MANY_NUMBERS = 2**20


def fit_within(setup: Setup, limits: Limits, unlimited: Array | None) -> Lifted:
    """`unlimited` is the centroids without limits, unless the rows are too few to have them."""
    rows, K, effort = setup.rows, setup.K, _adapted(setup)
    rows.limits = limits.scaled(len(rows) / setup.n)
    setup = replace(setup, effort=effort)
    starts = [_on_rows(setup) if unlimited is None else unlimited]
    may_restart = K > MOST_ARRANGED and unlimited is not None and not setup.keep_numbers
    if may_restart and far_off(setup, limits, starts[0]):
        starts.append(hierarchical_start(setup).labeller.centroids)
    labellings = [rows.assign(centroids) for centroids in starts]
    schedule = setup.schedule(rows, labellings[0])
    steps = int(np.clip(schedule.first, 1, _TRIAL_STEPS))
    trials = [descend_all(rows, labels, K, effort.tolerance, steps) for labels in labellings]
    labels = search(setup, rows, min(trials, key=lambda trial: trial.cost).labels, True).labels
    best = descend_all(rows, labels, K, effort.tolerance, max(schedule.last // 2, 1))
    labeller = Labeller(means(rows, best.labels, K), offsets=_for_all_rows(setup, best))
    return assign_within(setup, limits, labeller if setup.keep_numbers else labeller.in_order())


def _adapted(setup: Setup) -> Effort:
    """Sure swaps are not sure within limits, so even the quick effort has a round of SDPs."""
    effort = setup.effort
    if len(setup.rows) * setup.rows.columns > _MANY_NUMBERS:
        worth = _DEARER_STEP * effort.worth_a_round
        effort = replace(effort, patience=max(effort.patience // 2, 1), worth_a_round=worth)
    tolerance = min(_DEARER_STEP * effort.tolerance, 1e-3)
    rounds = effort.rounds if effort.tries else 1
    return replace(effort, tries=max(effort.tries, 1), rounds=rounds, tolerance=tolerance)


def _on_rows(setup: Setup) -> Array:
    batch = setup.sample.batch
    return dense(batch.values[np.arange(setup.K) % len(batch)]).astype(np.float64)


def far_off(setup: Setup, limits: Limits, centroids: Array) -> bool:
    """Whether a tenth of the rows must move. Descent alone would shift the centroids too slowly."""
    rows, scaled = setup.rows, limits.scaled(len(setup.rows) / setup.n)
    sizes = np.bincount(rows.nearest(centroids).labels, minlength=setup.K)
    outside = sizes - np.clip(sizes, scaled.least, scaled.most)
    return bool(max(outside[outside > 0].sum(), -outside[outside < 0].sum()) > len(rows) / 10)


def _for_all_rows(setup: Setup, best: Partition) -> Offsets:
    """The sample's weights are scaled up to stand for the data, and so its offsets are too."""
    values = np.zeros(setup.K) if best.offsets is None else best.offsets * len(setup.rows) / setup.n
    usual = max(best.cost / setup.n, float(np.ptp(values))) or 1.0
    return Offsets(values, JITTER * usual, weighted=True)
