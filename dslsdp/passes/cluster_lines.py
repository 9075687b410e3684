"""The columns that an export of clusters adds to the user's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.passes.fingerprint import Evidence
from dslsdp.passes.job import Job
from dslsdp.passes.picking import Histogram
from dslsdp.passes.placing import Placer
from dslsdp.results.tree import ancestors
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned

CLUSTER, DISTANCE, COPY = "cluster", "distance", "copy"


@dataclass(frozen=True)
class ClusterLines:
    """`parents` are a tree's. Rows with labels are `compared` with the other centroids, or not."""

    placer: Placer
    parents: tuple[Array, ...]
    compared: bool

    @property
    def names(self) -> list[str]:
        names = [CLUSTER, DISTANCE, *(f"level_{level + 1}" for level in range(len(self.parents)))]
        for place in range(2, self.placer.nearest + 1):
            names += [f"{CLUSTER}_{place}", f"{DISTANCE}_{place}"]
        return names + [COPY] * (self.placer.boundary is not None)

    def __call__(self, chunk: Chunk, picks: Any) -> tuple[Array | None, list[Any], Evidence]:
        """Any `picks` are the rows' labels, and which rows are in the sample."""
        given, wanted = picks or (chunk.labels if len(chunk.labels) else None, None)
        own = self.placer.labelled(chunk, given, self.compared)
        lines, copies = self.placer.placed(chunk, own, wanted), self.placer.boundary is not None
        columns = [lines.clusters[:, 0], np.sqrt(lines.squares[:, 0])]
        columns += ancestors(self.parents, lines.clusters[:, 0])
        for place in range(1, self.placer.nearest):
            columns += [lines.clusters[:, place], np.sqrt(lines.squares[:, place])]
        columns += [lines.copies] * copies
        return lines.rows if picks or copies else None, columns, Evidence.of(chunk, own)

    def counted(self, job: Job, labels: Aligned | None) -> Array:
        """The lines for skipped rows, and then those for each cluster. It takes a pass."""
        bins = len(self.placer.labeller.centroids) + 1
        found = job.reduce_chunks("count", self._count, Histogram.added, 32 * bins, labels)
        return found.dense_counts(bins)

    def _count(self, chunk: Chunk) -> Histogram:
        lines = self.placer.placed(chunk, self.placer.trusting(chunk))
        return Histogram.of(lines.clusters[:, 0] + 1, lines.rows)
