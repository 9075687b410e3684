"""The lower bounds on all the data, cheapest first, and any better clustering met on the way."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.distances import squared_norms
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.proofs.moments import ClusterMeans
from dslsdp.errors import InputError
from dslsdp.methods.proofs.block_bounds import MOST_BOUNDED, BlockBounds, Goal, Labelled
from dslsdp.methods.proofs.planning import plan
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lift import Lifted, Request, lift_each
from dslsdp.passes.statistics import cluster_statistics, moments, tile_rows
from dslsdp.passes.survey import check_differences
from dslsdp.sdp.bounds import Bounds
from dslsdp.sdp.deadline import now
from dslsdp.sdp.problem import EPS
from dslsdp.settings import Limits
from dslsdp.sources.per_row import Aligned

# A clustering is worth handing back if it saves this share of the inertia.
_BETTER = 1e-5
# Labels count as optimal if rounding could hide no more than about this share of the inertia.
_NEGLIGIBLE = 1e-9
# A mean is summed in tiles of at most this many rows.
_LONGEST_SUM = 8192
# This share of a time limit is kept for the search for a better clustering.
_FOR_BETTER = 0.05
# The first two passes are never cut short. However late they end, the eigenvalues that make bounds
# of them may take this share of their time, or these seconds.
_GRACE, _GRACE_SECONDS = 0.1, 0.1


@dataclass(frozen=True)
class Proof:
    """`bounds` maps the name of each argument that was tried to its bound."""

    inertia: float
    bounds: dict[str, float]
    optimal: bool
    clusters: ClusterMeans
    work: BlockBounds
    fingerprint: Fingerprint
    better: Lifted | None = None


def prove(job: Job, labels: Aligned, goal: Goal, began: float) -> Proof:
    """Bounds for the rows as the user has them, which reading may have rounded.

    Any time limit counts from when the call `began`.
    """
    proof = _prove_as_read(job, labels, goal, began)
    moved = _rounding_in_reading(job, proof) + _rounding_in_centring(proof.clusters)
    # The root of any clustering's cost is a norm of the rows, so it changes by `moved` at most.
    bounds = {
        name: max(0.0, math.sqrt(bound) - moved) ** 2 if moved else bound
        for name, bound in proof.bounds.items()
    }
    # Rows that were read as equal may differ, if they are long integers.
    equal = not proof.inertia and job.source.reader.dtype.kind not in "iu"
    exact = equal or moved <= _NEGLIGIBLE * math.sqrt(proof.inertia)
    return replace(proof, bounds=bounds, optimal=proof.optimal and exact)


def _rounding_in_reading(job: Job, proof: Proof) -> float:
    """At least the root of the sum of w |x - x'|^2, where x' is the float64 that x was read as."""
    layout, clusters = job.source.layout, proof.clusters
    sizes = np.abs(clusters.means)
    if layout.cosine:
        error = EPS * (job.source.p + 4)
    elif layout.packing or job.scales is not None or job.source.reader.dtype.itemsize > 8:
        error = 4 * EPS
    else:  # only 64-bit integers beyond 2^53 are rounded, such as times in nanoseconds
        error, sizes = EPS, sizes * ((sizes > 2.0**52) & (sizes <= 2.0**64))
        if not sizes.any():
            return 0.0
    return error * math.sqrt(proof.inertia + float(clusters.masses @ squared_norms(sizes)))


def _rounding_in_centring(clusters: ClusterMeans) -> float:
    """The same, for measuring rows from their cluster's anchor, which may be a far, light row."""
    longest_sum = min(int(clusters.sizes.max()), _LONGEST_SUM)
    apart = math.sqrt(float(clusters.masses @ squared_norms(clusters.offsets)))
    return EPS * (4 + longest_sum) * apart


def _prove_as_read(job: Job, labels: Aligned, goal: Goal, began: float) -> Proof:
    deadline, times = began + (goal.seconds or math.inf), [now()]
    clusters, rows = cluster_statistics(job, labels)
    times.append(now())
    K = len(clusters.sizes)
    if goal.needs_blocks and K > MOST_BOUNDED:
        raise InputError(
            f"The labels have {K:,} clusters, and blocks can bound at most {MOST_BOUNDED}. Leave "
            "out the options, for the bounds that need no blocks."
        )
    if goal.limits and not goal.limits.hold(clusters.sizes):  # these are other rows
        goal = replace(goal, limits=None)
    sums = moments(job, labels, clusters)
    times.append(now())
    grace = max(_GRACE * (now() - began), _GRACE_SECONDS)
    cheap = Bounds(clusters, sums, tile_rows(job.source.stored_p, K), max(deadline, now() + grace))
    inertia = cheap.moments.inertia
    check_differences(inertia, not (cheap.moments.identical or job.source.layout.sparse))
    spectral = min(cheap.spectral(), cheap.ceiling)
    certificate, optimal = cheap.certificate()
    bounds = {"certificate": certificate, "spectral": spectral}
    # There is nothing to plan for labels that are proved optimal.
    goal = Goal(blocks="none") if optimal or not inertia else goal
    read = float(np.diff(times).min()) if goal.seconds else 0.0
    # A better clustering takes a pass to confirm, so it is given up where that is much of the time.
    spare = _FOR_BETTER * (goal.seconds or 0.0)
    spare = spare + read if read <= 2 * spare else 0.0
    given = Labelled(job, labels, clusters, inertia, read)
    work = plan(given, goal, deadline - spare, max(bounds.values()))
    if not work.started:
        return Proof(inertia, bounds, optimal, clusters, work, rows)

    better = None
    with suppress(KeyboardInterrupt), job.engine.phase("tighten") as bar:
        work.interrupted = True
        for bound in work.bounds():
            bounds[work.name] = max(bounds.get(work.name, 0.0), min(bound, cheap.ceiling))
            bar.set_postfix_str(f"gap {1 - max(bounds.values()) / inertia:.2%}", refresh=False)
            bar.update()
        work.interrupted = False
        if now() < deadline - read:
            better = _better(job, work.candidates(_BETTER, deadline - read), inertia, goal.limits)
    if goal.confidence and work.name in bounds:  # what is proved holds with any confidence
        bounds["confidence"] = bounds[work.name]
    # One block is the whole problem, and its own certificate copes with any number of columns.
    optimal = work.proved_cost is not None and cheap.ceiling <= work.proved_cost
    return Proof(inertia, bounds, optimal, clusters, work, rows, better)


def _better(job: Job, tried: list[Array], inertia: float, limits: Limits | None) -> Lifted | None:
    requests = [Request(Labeller(centroids).in_order()) for centroids in tried]
    lifts = (
        [lifted for lifted in lift_each(job, requests) if lifted.totals.masses.all()]
        if requests
        else []
    )
    lifts = [lifted for lifted in lifts if not limits or limits.hold(lifted.totals.sizes)]
    best = min(lifts, key=lambda lifted: lifted.totals.inertia, default=None)
    if best is None or best.totals.inertia >= inertia * (1 - _BETTER):
        return None
    return best.recentred() if best.totals.settled else best
