"""Whether some rows are those that a result was fitted on: the evidence, and a pass for it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.fingerprint import Fingerprint
from dslsdp.passes.job import Job
from dslsdp.passes.placing import Assigned, Placer
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned


@dataclass(frozen=True)
class Evidence:
    """Results of formats 1 to 4 have no `fingerprint`, so they go by the rest.

    The rows have this `inertia` under the result's labels, and `strays` of them are nearer to
    another centroid.
    """

    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    inertia: float = 0.0
    strays: int = 0

    @classmethod
    def of(cls, chunk: Chunk, own: Assigned) -> "Evidence":
        inertia = float(np.nansum(chunk.weights * own.squares))
        return cls(chunk.fingerprint(), inertia, own.strays)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.fingerprint + other.fingerprint,
            self.inertia + other.inertia,
            self.strays + other.strays,
        )


def fingerprint(job: Job, labels: Aligned | None = None) -> Fingerprint:
    return job.reduce_chunks("check", Chunk.fingerprint, _added, 0, labels)


def evidence(job: Job, placer: Placer, labels: Aligned) -> Evidence:
    return job.reduce_chunks("check", partial(_evidence, placer), _added, 0, labels)


def _evidence(placer: Placer, chunk: Chunk) -> Evidence:
    chunk = chunk.hashing()
    return Evidence.of(chunk, placer.labelled(chunk, chunk.labels))


def _added(first: Any, *others: Any) -> Any:
    return sum(others, first)
