"""How long steps take on some workers, with the time that all of them wait."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from dslsdp.engine.pool import bundle_size
from dslsdp.methods.fit.work import REFERENCE, Shape, Step
from dslsdp.passes.job import Job, span_count

# The driver's seconds for a task and for a round trip, until they are measured.
_IN_PROCESS, _ON_A_CLUSTER = (2e-4, 1e-3), (1.5e-3, 2e-2)
# A task of a pass counts as so many, with those that pick its result apart. Each of its chunks
# takes the driver the second many seconds more.
_TASKS_OF_A_SPAN, _CHUNK_SECONDS = 3, 1e-4
# Workers are taken to be joined by links of 10 Gbit/s.
_LINK_BYTES = 1.25e9
# Between two steps, one task spends these seconds on each number of the centroids.
_CENTROID_SECONDS = 1e-8


class Speed(NamedTuple):
    """How many times as long as the reference core one thread takes, for each kind of step."""

    reading: float = 1.0
    labelling: float = 1.0
    descent: float = 1.0
    sdps: float = 1.0


class Seconds(NamedTuple):
    """The workers' part of some time, and the `serial` part, which more workers do not shorten."""

    parallel: float
    serial: float


@dataclass(frozen=True)
class Machine:
    """So many `threads` of this `speed`, for data in so many `chunks`, a share of them `cached`.

    A pass has a task for each of the `spans`. There are no `workers` if tasks run in this process.
    The driver takes `task_seconds` to send a task on its way, and an answer takes `trip_seconds` to
    come back. The store takes at least `store_seconds` for each number, however many read it.
    """

    speed: Speed
    threads: int
    workers: int
    chunks: int
    spans: int
    cached: float
    task_seconds: float
    trip_seconds: float
    store_seconds: float = 0.0

    @classmethod
    def reference(cls, shape: Shape) -> "Machine":
        """That by which decisions are made. Nobody waits for one worker but itself."""
        count, others = shape.workers, 1 - 1 / shape.workers
        task, trip = (
            max(others * far, near) for far, near in zip(_ON_A_CLUSTER, _IN_PROCESS, strict=True)
        )
        return cls(Speed(), count, count * (count > 1), count, count, 0.0, task, trip)

    @classmethod
    def assumed(cls, job: Job) -> "Machine":
        backend, source = job.engine.backend, job.source
        workers = 0 if backend.in_process else len(backend.workers) or backend.threads
        data = len(source.grid), span_count(source), job.cached_share
        delays = _ON_A_CLUSTER if workers else _IN_PROCESS
        return cls(Speed(), backend.threads, workers, *data, *delays)

    def with_workers(self, workers: int, cached: float) -> "Machine":
        """Each is like those that it has, or else has one thread."""
        threads = workers * (self.threads // self.workers if self.workers else 1)
        changed = replace(self, threads=threads, workers=workers, cached=cached)
        task, trip = _ON_A_CLUSTER
        return changed if self.workers else replace(changed, task_seconds=task, trip_seconds=trip)

    def of_steps(self, steps: tuple[Step, ...], cached: float) -> Seconds:
        parts = [self._step(step, cached) for step in steps]
        return Seconds(sum(own.parallel for own in parts), sum(own.serial for own in parts))

    def seconds(self, *steps: Step) -> float:
        """For steps that come after the first pass."""
        return sum(self.of_steps(steps, self.cached))

    def _step(self, step: Step, cached: float) -> Seconds:
        speed, work, tasks = self.speed, step.work, step.tasks or self.spans
        slower = speed.sdps if work.arranged else speed.descent if step.tasks else speed.labelling
        read = (1 - cached) * work.read
        alone = speed.reading * read * REFERENCE.read
        alone += slower * replace(work, read=0.0).seconds(REFERENCE)
        parallel = alone * math.ceil(tasks / self.threads) / tasks
        # The workers wait for their first tasks, and for any later ones that come too slowly.
        if step.tasks is None:
            sending = tasks * _TASKS_OF_A_SPAN * self.task_seconds + self.chunks * _CHUNK_SECONDS
        else:  # an iteration's shards share tasks
            tasks = -(-tasks // bundle_size(tasks, self.threads)) if step.exchanged else tasks
            sending = tasks * self.task_seconds
        first = sending * min(self.threads / tasks, 1)
        serial = max(first, sending - parallel, read * self.store_seconds - parallel)
        serial += self.trip_seconds + step.exchanged * _CENTROID_SECONDS
        if self.workers:  # the sums come in, and the centroids go out in a tree
            serial += (2 + math.log2(self.workers)) * 8 * step.exchanged / _LINK_BYTES
        return Seconds(step.times * parallel, step.times * serial)
