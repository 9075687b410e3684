"""Count what a fit solved, and put into words what deserves the user's attention."""

import math

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.results.record import BlockCounts

# Below this, a typical block misplaces more than one centroid in four.
_AGREEMENT = 0.75
# A cluster with fewer rows expected is missing altogether from one block in twenty, or more.
_ROWS_PER_BLOCK = 3
_SUGGESTED_ROWS, _LARGEST_SUGGESTION = 8, 2000


def count_blocks(setup: Setup, estimate: Estimate) -> BlockCounts:
    solved = sum(task.solved for task in estimate.effort)
    return BlockCounts(
        size=setup.m,
        total=setup.n // setup.m if setup.settings.method == "me-sl" else solved,
        solved=solved,
        certified=sum(task.certified for task in estimate.effort),
        unconverged=sum(task.unconverged for task in estimate.effort),
        workers=len({task.worker for task in estimate.effort}),
        matched=() if estimate.matched is None else tuple(estimate.matched.tolist()),
    )


def concerns(setup: Setup, blocks: BlockCounts, sizes: Array) -> tuple[str, ...]:
    found, settings = [], setup.settings
    refining = "" if settings.refine else " Or let refine=True correct for it."
    if blocks.agreement is not None and blocks.agreement < _AGREEMENT:
        found.append(
            f"The blocks disagree: only {blocks.agreement:.0%} of their centroids match the "
            f"consensus, so the data may not have {setup.K} distinct clusters. Try another K, or "
            f"block_size={2 * setup.m}; certify will bound how much better any answer could be."
            + refining
        )
    smallest = int(np.argmin(sizes))
    share = max(int(sizes[smallest]), 1) / setup.n
    uniform = settings.method in ("me-sl", "sl", "bcsl") and setup.m < setup.n
    if uniform and share * setup.m < _ROWS_PER_BLOCK:
        enough = math.ceil(_SUGGESTED_ROWS / share)
        larger = f"block_size={enough} or " if enough <= _LARGEST_SUGGESTION else ""
        found.append(
            f"Cluster {smallest} has {sizes[smallest]:,} of {setup.n:,} rows, too few for blocks "
            f"of {setup.m}: many miss it, and could miss others like it. If such clusters matter, "
            f'compare with {larger}method="mr-wsl"; if they are outliers, remove them.' + refining
        )
    return tuple(found)
