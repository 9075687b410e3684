"""Whether new rows are like those that a result has seen: in shares, distances and outliers.

Each is called a change only if chance would hardly give it, and it is large enough to matter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dslsdp.core.arrays import Array
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.measuring import Ruler, measure
from dslsdp.results.history import History

# The chance that any one test finds a change in rows that are like the old ones.
_CHANCE = 0.002
# With enough rows any difference is significant. It matters from this share of the rows, or of
# their mean squared distance.
_MATTERS = 0.01
# A row fits nowhere if it is farther from every centroid than all but this share of the old rows.
TAIL = 0.01
# Centroids are means of the n rows that they were fitted to, so new rows are 2 K / n farther from
# them. The search fits the arrangement to those rows too. On embeddings and cell counts that added
# up to 2 K / n more, and on noise with no clusters up to `_MATTERS` and this many times K / n.
_OVERFIT = 10
# The fitted rows' counts varied up to this many times as much as those of fresh rows do.
_OVERDISPERSION = 1.3
# Distances this far below the size of the values are only rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class OldAndNew:
    """The `old` rows and the `new` ones, each at the same centroids.

    New rows like the old would have about the `expected` mean squared distance. Cluster k has
    `outliers[k]` rows beyond the squared distance `reach`, and has changed by `scores[k]` standard
    errors. `farthest` numbers the rows that are farthest from any centroid, farthest first.
    `findings` names the tests that found a change.
    """

    old: History
    new: History
    expected: float
    reach: float
    outliers: Array
    farthest: Array
    scores: Array
    findings: tuple[str, ...]


def compare(job: Job, labeller: Labeller, old: History) -> OldAndNew:
    """It takes one pass."""
    (K, p), n = labeller.centroids.shape, int(old.rows.sum())
    rounding = p * (_ROUNDING * float(np.abs(labeller.centroids).max())) ** 2
    fitted, overfit = old.inertia / old.masses.sum(), 1 + _OVERFIT * K / n
    allowance = _optimism(n, K) * overfit
    beyond = int(TAIL * len(old.distances))
    reach = old.distances[-beyond - 1] * allowance + rounding if len(old.distances) else np.inf
    near = np.median(old.distances) * (1 - _MATTERS) - rounding if len(old.distances) else 0.0
    unit = fitted + rounding or 1.0
    measured = measure(job, labeller, Ruler(unit, near, reach, _joining(labeller, old)))
    new, (sums, joining) = measured.history(K), measured.by_cluster(K)

    mass, count = new.masses.sum(), int(new.rows.sum())
    mean = new.inertia / mass / unit
    # The variance of a weighted mean, as if of one row, in squared units.
    variance = max(0.0, measured.moments @ [mean**2, -2 * mean, 1]) * count / mass**2
    error = math.sqrt(variance / count * (1 + _equal_rows(new) / _equal_rows(old))) * unit
    # Heavy rows draw their centroids to them, so their weighted cost is that of a fit to fewer.
    pulls = old.squared_weights[old.masses > 0] / old.masses[old.masses > 0]
    expected = fitted * _optimism(old.masses.sum() / pulls.mean(), K)
    usual = expected * overfit * (1 + _MATTERS) + rounding
    sampled, were_near = len(old.distances), int(np.searchsorted(old.distances, near))
    counts = _effective_counts(old, count, sums.masses, sums.squares)
    found = {
        "shares": _shares_changed(*counts)
        and _shares_changed(*_effective_counts(old, count, *joining)),
        "distances": count > 1
        and mean * unit > usual - special.stdtrit(count - 1, _CHANCE) * error,
        "nearer": _too_many(int(sums.near.sum()), count, were_near, sampled),
        "outliers": _too_many(int(sums.beyond.sum()), count, beyond, sampled),
    }
    distances, rows = measured.farthest.T
    return OldAndNew(
        old,
        new,
        expected,
        float(reach),
        sums.beyond.astype(np.int64),
        rows[distances > reach if len(old.distances) else ...].astype(np.int64),
        _scores(old, new, counts, math.sqrt(variance) / (mean or 1)),
        tuple(name for name, changed in found.items() if changed),
    )


def _optimism(n: float, K: int) -> float:
    return (n + K) / max(n - K, 1)


def _equal_rows(rows: History) -> float:
    """How many rows of equal weight would give a mean as precisely."""
    return float(rows.masses.sum() ** 2 / rows.squared_weights.sum())


def _joining(labeller: Labeller, old: History) -> Scorer | None:
    """Hartigan's rule, by which the fitted rows joined their clusters.

    A centroid of a few rows is far from every new row, so by distance alone it would seem to have
    lost its share. Rows that the fit did not train on went by distance. So shares have changed only
    if they have by both rules.
    """
    if labeller.offsets:
        return None
    weight = old.masses.sum() / old.rows.sum()
    factors = np.maximum(old.masses, weight) / (np.maximum(old.masses, weight) + weight)
    return Scorer(labeller.centroids, routes=labeller.routes, factors=factors)


def _effective_counts(
    old: History, rows: int, masses: Array, squares: Array
) -> tuple[Array, Array]:
    """Each cluster's old and new weight, in units that make it vary as a count of rows does."""
    before, now = old.masses.sum() / old.rows.sum(), masses.sum() / rows  # the usual weights
    a, b = old.masses / before, masses / now
    variances = old.squared_weights / before**2 + squares / now**2
    per_weight = np.divide(a + b, variances, np.ones(len(a)), where=variances > 0)
    return a * per_weight, b * per_weight


def _shares_changed(old: Array, new: Array) -> bool:
    """If they have not, each of a cluster's rows is new with the same probability q.

    Pearson's statistic finds a change that is spread over many clusters. It is given its exact
    variance, so that clusters of a few rows count no more than is due. The binomial tail of each
    cluster finds a new topic that fills only one.
    """
    old, new = old[old + new > 0], new[old + new > 0]
    both, freedom = old + new, len(old) - 1
    if not freedom:
        return False
    q = new.sum() / both.sum()
    spread = both * q * (1 - q)
    terms = (new - both * q) ** 2 / spread / (1 + (_OVERDISPERSION - 1) * q)
    scale = max(1.0, np.mean(1 + (1 - 6 * q * (1 - q)) / (2 * spread)))
    in_many = special.chdtrc(freedom / scale, terms.sum() / scale)
    in_one = len(old) * special.betainc(new[new > 0], old[new > 0] + 1, q).min()
    # Cohen's w, less what chance gives. It is at least twice the share of the rows that moved.
    size = math.sqrt(max(terms.sum() - freedom, terms.max()) / spread.sum())
    return bool(min(in_many, in_one) < _CHANCE and size > 2 * _MATTERS)


def _too_many(found: int, rows: int, in_sample: int, sampled: int) -> bool:
    """Whether more of the rows were `found` than so many in a sample of the old ones explain."""
    if not (found and sampled):
        return False
    likely = special.betaincinv(in_sample + 1, sampled - in_sample, 1 - _CHANCE)
    most = max(likely, max(in_sample / sampled, TAIL) + _MATTERS)
    return bool(special.betainc(found, rows - found + 1, most) < _CHANCE)


def _scores(old: History, new: History, counts: tuple[Array, Array], variation: float) -> Array:
    """How far each cluster's share has changed and its distance has risen, in standard errors."""
    a, b = counts
    # The root of a count has the same variance whatever its size.
    shares = (
        2 * (np.sqrt(b / b.sum()) - np.sqrt(a / a.sum())) / math.sqrt(1 / a.sum() + 1 / b.sum())
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rise = np.log(new.mean_squares / old.mean_squares * (a - 1) / (a + 1))
        rise /= variation * np.sqrt(1 / a + 1 / b)
    return np.hypot(shares, np.where(np.isfinite(rise) & (rise > 0), rise, 0))
