"""Count what a fit solved, and put into words what deserves the user's attention."""

import math
from collections.abc import Iterator

import numpy as np

from dslsdp.core.fingerprint import distinct_rows
from dslsdp.core.scoring import sparse_rows
from dslsdp.methods.fit.budget import FAR_OFF
from dslsdp.methods.fit.context import Fit
from dslsdp.methods.fit.state import State
from dslsdp.passes.survey import Findings
from dslsdp.results.record import BlockCounts, Clustering
from dslsdp.sdp.problem import EPS
from dslsdp.sources.rows import Source

_DOMINANT = 0.95
# An inertia this many times that of the sample shows that it was not like the rest.
_MISLED = 1.3
# Rounding deserves a warning if it could cost this share of the inertia.
_ROUNDING = 1e-4
# Below this, a typical block misplaces more than one centroid in four.
_AGREEMENT = 0.75
# A cluster with fewer rows expected is missing altogether from one block in twenty, or more.
_ROWS_PER_BLOCK = 3
_SUGGESTED_ROWS, _LARGEST_SUGGESTION = 8, 2000


def count_blocks(fit: Fit, state: State) -> BlockCounts:
    tallies, n = state.tallies, state.findings[0].valid
    solved = sum(task.solved for task in tallies)
    m = fit.settings.rows_per_block(n, fit.job.source.p) if solved else 0
    return BlockCounts(
        size=m,
        total=n // m if fit.settings.paper_method == "me-sl" and solved else solved,
        solved=solved,
        certified=sum(task.certified for task in tallies),
        unconverged=sum(task.unconverged for task in tallies),
        workers=len({task.worker for task in tallies} | fit.sdps.workers),
        matched=tuple(state.matched.tolist()),
        searched=fit.sdps.solved,
        passes=fit.job.engine.lifts,
    )


def about_budget(fit: Fit, state: State) -> Iterator[str]:
    """Whether the fit has seen that its clusters are far off, and could not act on that."""
    assert state.lifted
    inertia = state.lifted.totals.inertia
    misled = inertia > _MISLED * state.expected > 0
    hurried = fit.plan.one_read or fit.plan.capped or fit.settings.seconds is not None
    if misled and hurried and not fit.settings.limited:  # limits draw from all the rows
        yield (
            f"The clusters may be poor: the rows cost {inertia / state.expected:.2g} times what "
            "those that the fit trained on showed, as happens when the data is sorted or has many "
            "rare clusters. Raise max_passes (--max-passes) or seconds, or leave them out."
        )
    elif state.forgone > FAR_OFF:
        yield (
            "The clusters may be poor: the time ran out when one more step of the search was sure "
            f"to gain {state.forgone:.0%} of the inertia. Allow more seconds (--seconds)."
        )


def diagnostics(source: Source, found: Findings, result: Clustering) -> tuple[str, ...]:
    """Only what the user should act on. Refinement repairs whatever the blocks got wrong."""
    about_blocks = [] if result.settings["refine"] else _about_blocks(found.valid, result)
    about_data = *_about_columns(source, found, result), *_about_precision(source, found, result)
    return (*about_data, *about_blocks)


def _about_precision(source: Source, found: Findings, result: Clustering) -> Iterator[str]:
    centroids, rows = result._scaled_centroids, found.few
    # A centroid is rounded, and so is each row when the search moves it to its origin.
    sparse = source.layout.sparse
    origin = sparse_rows.centred(rows.values)[1] if sparse else rows.origin
    own = result._preview.labels[: len(rows)]
    reach = np.abs(centroids[own]) + np.abs(origin)
    # But a value that all the rows of a cluster share, such as a code, loses nothing.
    varies = True if sparse else rows.values[: len(own)] != centroids[own]
    loss = found.weight * np.mean(
        (np.spacing(reach) * varies).max(axis=1) ** 2 * (result.sizes[own] > 1)
    )
    if sparse:  # they are searched through their products, whose rounding all the rows share
        loss += EPS * np.abs(centroids - origin).max() ** 2 * found.valid * np.median(rows.weights)
    K = len(centroids)
    if loss > _ROUNDING * result.inertia > 0 and distinct_rows(rows.values) > K:
        largest = np.abs(result.centroids).max()
        yield (
            f"The clusters may be poor: beside values as large as {largest:.0e}, floating point "
            "has too little precision for the differences within them. Subtract any offset, or "
            "leave out the column or the rows that have such values."
        )


def _about_columns(source: Source, found: Findings, result: Clustering) -> Iterator[str]:
    profile = result._profile
    assert profile
    variances, p = (profile.deviations / (profile.deviations.max() or 1)) ** 2, source.p
    widest = int(variances.argmax())
    name = repr(source.columns[widest]) if source.columns else f"{widest}"
    if result.scales is None and p > 1 and variances[widest] > _DOMINANT * variances.sum() > 0:
        # Clusters that lie far apart along one column give it the variance too, and rightly.
        weight = found.weight
        within = result.inertia / weight / profile.deviations[widest] ** 2
        if within > 10 * (variances.sum() - variances[widest]) > 0:
            yield (
                f"Column {name} has nearly all the variance, so the clusters are little more than "
                "ranges of it. If it is an id or a time, leave it out with columns= (--columns); "
                'if the units differ, pass scale="standard" (--scale standard).'
            )


def _about_blocks(n: int, result: Clustering) -> Iterator[str]:
    blocks, sizes = result.blocks, result.sizes
    if blocks.agreement is not None and blocks.agreement < _AGREEMENT:
        yield (
            f"The blocks disagree: only {blocks.agreement:.0%} of their centroids match the "
            f"consensus, so their average may be poor. Leave out refine=False, or try "
            f"block_size={2 * blocks.size}."
        )
    smallest = int(np.argmin(sizes))
    share = max(int(sizes[smallest]), 1) / n
    uniform = result.settings["method"] in ("auto", "me-sl", "sl", "bcsl") and blocks.size < n
    if uniform and share * blocks.size < _ROWS_PER_BLOCK:
        enough = math.ceil(_SUGGESTED_ROWS / share)
        larger = f"block_size={enough} or " if enough <= _LARGEST_SUGGESTION else ""
        yield (
            f"Cluster {smallest} has {sizes[smallest]:,} of {n:,} rows, too few for blocks "
            f"of {blocks.size}: many miss it, and could miss others like it. Leave out "
            f'refine=False, or try {larger}method="mr-wsl".'
        )
