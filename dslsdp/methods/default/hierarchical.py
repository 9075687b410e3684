"""First centroids for many clusters: SDPs divide the rows into groups, and those into groups."""

import numpy as np

from dslsdp.core.points import members
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.lift import Labeller

_LEAST_ROWS = 4096


def hierarchical_start(setup: Setup) -> Estimate:
    batch = setup.sample.batch
    points = batch.points[: max(_LEAST_ROWS, setup.effort.rows_per_cluster // 4 * setup.K)]
    batch = batch[: len(points)]
    labels, done = np.empty(len(batch), dtype=np.int64), 0
    groups = [(np.arange(len(batch)), setup.K)]
    while True:
        for rows in (rows for rows, share in groups if share == 1):
            labels[rows], done = done, done + 1
        if not (groups := [(rows, share) for rows, share in groups if share > 1]):
            return Estimate(Labeller(batch.means(labels, setup.K)))
        divided = setup.groups.each("divide", setup.effort.local_solver.divide, points, [*groups])
        groups = [
            (rows[part], int(share))
            for (rows, _), (parts, shares) in zip(groups, divided, strict=True)
            for part, share in zip(members(parts, len(shares)), shares, strict=True)
        ]
