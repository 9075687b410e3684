"""What `Result.drift` returns."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.methods.drift import TAIL, OldAndNew
from dslsdp.views.cluster_table import ClusterTable

_NAMED_ROWS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Drift(ClusterTable):
    """How new rows differ from those that a result has seen, with a row for each cluster.

    Attributes
    ----------
    drifted : bool
        Whether they differ by more than chance, and by enough to matter.
    verdict : str
        That answer and its grounds, in one sentence.
    share_before, share_now : ndarray of shape (K,)
        Each cluster's share of the result's rows, and of the new ones, by weight.
    distance_before, distance_now : ndarray of shape (K,)
        The mean squared distance of those rows to its centroid, or NaN.
    outliers : ndarray of shape (K,)
        Its new rows that fit nowhere.
    score : ndarray of shape (K,)
        How far its share has changed and its distance has risen, in standard errors.
    most_changed : ndarray of shape (K,)
        The clusters, by falling score.
    rows : int
        The new rows that were not skipped, and have weight.
    mean_distance_before, mean_distance_now, mean_distance_expected : float
        The mean squared distance of all the result's rows, of the new ones, and of new rows like
        the old. The last is above the first, since the centroids were fitted to the old rows.
    reach : float
        A row fits nowhere if its ``distance``, as `export` writes it, is above this. Up to about
        1% of rows like the old ones are. It is infinite if an earlier format did not keep it.
    farthest : ndarray
        The numbers of up to 1,000 rows that fit nowhere, the farthest first.

    Examples
    --------
    >>> import dslsdp, numpy as np
    >>> old, new = np.random.default_rng(0).random((2, 2000, 3))
    >>> result = dslsdp.fit(old, 4)
    >>> result.drift(new).drifted, result.drift(new + 0.2).drifted
    (False, True)
    """

    _FORMATS: ClassVar[dict[str, str]] = {
        "share_before": ".2%",
        "share_now": ".2%",
        "distance_before": ".4g",
        "distance_now": ".4g",
        "outliers": ",",
        "score": ".1f",
    }
    share_before: Array
    share_now: Array
    distance_before: Array
    distance_now: Array
    outliers: Array
    score: Array
    drifted: bool
    rows: int
    mean_distance_before: float
    mean_distance_now: float
    mean_distance_expected: float
    reach: float
    farthest: Array

    def _notes(self) -> list[str]:
        distances = (
            f"The mean squared distance is {self.mean_distance_now:.4g}. It was "
            f"{self.mean_distance_before:.4g}, so about {self.mean_distance_expected:.4g} was to "
            "be expected."
        )
        named = ", ".join(map(str, self.farthest[:_NAMED_ROWS]))
        if self.reach == math.inf:
            far = f"The farthest rows are {named}. To count those that fit nowhere, pass old=."
        elif count := int(self.outliers.sum()):
            far = f"Rows that fit nowhere: {count:,} ({count / self.rows:.1%}), led by {named}."
        else:
            far = "Every row is within reach of a centroid."
        return [distances, far]


def drift_of(found: OldAndNew) -> Drift:
    old, new = found.old, found.new
    rows, mean = int(new.rows.sum()), float(new.inertia / new.masses.sum())
    counted = f"{rows:,} row{'s' * (rows > 1)}"
    before, now = old.masses / old.masses.sum(), new.masses / new.masses.sum()
    k = np.abs(np.sqrt(now) - np.sqrt(before)).argmax()
    grounds = {
        "shares": f"the shares have changed (cluster {k} has {now[k]:.2%} against {before[k]:.2%})",
        "distances": f"the mean squared distance is {mean:.4g} against {found.expected:.4g}",
        "nearer": "the rows are nearer to the centroids than the old ones were",
        "outliers": f"{found.outliers.sum() / rows:.1%} fit nowhere against up to {TAIL:.0%}",
    }
    verdict = (
        f"No drift: in {counted}, no difference is both beyond chance and large enough to matter."
    )
    if found.findings:
        said = ", and ".join(grounds[name] for name in found.findings)
        verdict = f"Drift: in {counted}, {said}."
    return Drift(
        verdict=verdict,
        most_changed=np.argsort(-found.scores, kind="stable"),
        share_before=before,
        share_now=now,
        distance_before=old.mean_squares,
        distance_now=new.mean_squares,
        outliers=found.outliers,
        score=found.scores,
        drifted=bool(found.findings),
        rows=rows,
        mean_distance_before=float(old.inertia / old.masses.sum()),
        mean_distance_now=mean,
        mean_distance_expected=float(found.expected),
        reach=math.sqrt(found.reach),
        farthest=found.farthest,
    )
