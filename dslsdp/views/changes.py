"""What an update changed, as `Result.changes` gives it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.results.record import Clustering
from dslsdp.views.cluster_table import ClusterTable


@dataclass(frozen=True, eq=False, repr=False)
class Changes(ClusterTable):
    """What the last update did, with a row for each cluster.

    Lengths are in the units of the inertia's root, so any metric and scales apply.

    Attributes
    ----------
    verdict : str
        All of it in one sentence.
    rows_before, rows_now : ndarray of shape (K,)
        All the rows that each cluster has been given, before the update and after it.
    moved : ndarray of shape (K,)
        How far its centroid moved, or NaN if it is new.
    radius : ndarray of shape (K,)
        The root of its rows' mean squared distance: before the update, unless it is new. It is NaN
        if an earlier format did not keep it.
    new : ndarray of bool, of shape (K,)
        Whether the update added it.
    most_changed : ndarray of shape (K,)
        The clusters: the new ones by size, then the others by their move beside their radius.
    inertia : float
        That of all the rows so far, each with the label that it was given.
    updates : int
        How many updates there have been since the fit.

    Examples
    --------
    >>> import dslsdp
    >>> result = dslsdp.fit([[0.0], [2.0], [10.0], [12.0]], 2)
    >>> changes = result.update([[4.0], [50.0]], add=1).changes
    >>> changes.rows_now.tolist(), changes.moved.tolist(), changes.new.tolist()
    ([3, 2, 1], [1.0, 0.0, nan], [False, False, True])
    """

    _FORMATS: ClassVar[dict[str, str]] = {
        "rows_before": ",",
        "rows_now": ",",
        "moved": ".3g",
        "radius": ".3g",
        "new": "",
    }
    _SHOWN_BY: ClassVar[str] = "a typical new row"
    rows_before: Array
    rows_now: Array
    moved: Array
    radius: Array
    new: Array
    inertia: float
    updates: int

    def _notes(self) -> list[str]:
        return [f"All the {self.rows_now.sum():,} rows so far have the inertia {self.inertia:.8g}."]


def changes_of(result: Clustering) -> Changes | None:
    history = result._history
    if history is None or not history.updates:
        return None
    K, old, moves = len(history.rows), len(history.moves), history.moves
    # A cluster of one row has no radius, and neither has one from an earlier format.
    usual = np.sqrt(history.inertia / history.masses.sum()) or 1.0
    relative = moves / np.where(history.radii_before > 0, history.radii_before, usual)
    before = history.rows - result.sizes if history.rows_before is None else history.rows_before
    before = before.astype(np.int64)
    added = f"{K - old:,} new cluster{'s' * (K - old > 1)}" if old < K else "no new cluster"
    verdict = (
        f"Update {history.updates} added {(history.rows - before).sum():,} rows and {added}, and "
        f"moved no centroid by more than {relative.max():.2g} of its cluster's radius."
    )
    by_size = old + np.argsort(-history.rows[old:], kind="stable")
    return Changes(
        verdict=verdict,
        most_changed=np.append(by_size, np.argsort(-relative, kind="stable")),
        rows_before=before,
        rows_now=history.rows,
        moved=np.append(moves, np.full(K - old, np.nan)),
        radius=np.append(history.radii_before, np.sqrt(history.mean_squares[old:])),
        new=np.arange(K) >= old,
        inertia=history.inertia,
        updates=history.updates,
    )
