"""Measure a machine: read a few chunks, and take one step of each kind on their rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import dense
from dslsdp.core.batch import Batch
from dslsdp.core.descent import Candidates, Descent
from dslsdp.core.routing import routes_to, search_routes
from dslsdp.core.totals import Totals
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.methods.fit import budget
from dslsdp.methods.fit.machine import Machine, Speed
from dslsdp.methods.fit.stage import Plan, Stage
from dslsdp.methods.fit.work import REFERENCE, Shape, Work
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.runs import stored_rows
from dslsdp.passes.sample.sample import TASK_NUMBERS
from dslsdp.sdp.local_solver import MOST_ARRANGED
from dslsdp.sources.chunk import Chunk, Layout

# So many tasks work at once, which shows how much they slow each other.
_AT_ONCE = 4
# The steps have at most so many clusters, which are enough to be routed.
_CLUSTERS = 2**12
# The driver's time for a task is the mean over so many.
_EMPTY_TASKS = 16
# Under a cap on the reads, the trial may read this share of the data.
_SHARE_UNDER_A_CAP = 1 / 8
# Its steps may take this share of a time limit, but they need so many rows.
_SHARE_OF_A_LIMIT, _LEAST_ROWS = 1 / 50, 2**10


def trial(job: Job, plan: Plan, capped: bool, limit: float = math.inf) -> Machine:
    """Data that was never written, or that a cap on the reads spares, is made up.

    It takes fewer rows if they would use up much of a `limit` in seconds.
    """
    machine, shape = _with_delays(job, Machine.assumed(job)), plan.shape
    count = min(machine.threads, _AT_ONCE)
    wanted = max(TASK_NUMBERS // (8 * max(shape.p, 64)), 2 * min(shape.K, _CLUSTERS))
    wanted = min(wanted, max(TASK_NUMBERS // shape.p, 2), shape.n)
    while wanted > _LEAST_ROWS and _seconds_on(wanted, shape) > _SHARE_OF_A_LIMIT * limit:
        wanted //= 2
    part, kept, reading = job.on_runs(_runs(job, count, wanted)), dict[int, Cached](), 1.0
    absent, files = job.source.reader.unwritten
    spared = capped and not machine.cached and part.share_read > _SHARE_UNDER_A_CAP
    if not (spared or 2 * absent > files):
        tasks = part.chunk_pass("trial", lambda _: partial(_first_rows, wanted))
        seconds = _timed(lambda: list(job.engine.run(tasks, kept=[kept]))) - machine.trip_seconds
        work = shape.reading(part.share_read * shape.n / min(tasks.count, machine.threads))
        reading = max(seconds, 0) / work.seconds(REFERENCE)
    stage = max(plan.stages[:3], key=lambda own: (own.needs_sample, own.rows))
    calls = [
        (_steps, stage, wanted, job.device, kept[i % len(kept)] if kept else None)
        for i in range(count)
    ]
    speeds = list(job.engine.run(Pass.of("trial", calls)))
    return replace(machine, speed=Speed(reading, *np.median(speeds, axis=0).tolist()))


def _seconds_on(rows: int, real: Shape) -> float:
    """About what `_steps` takes, with its preparations."""
    return 4 * replace(real, K=min(real.K, rows // 2)).sweeping(rows).seconds(REFERENCE)


def _timed(work: Callable[[], Any]) -> float:
    began = budget.now()
    work()
    return budget.now() - began


def _with_delays(job: Job, machine: Machine) -> Machine:
    def empty(count: int) -> float:
        tasks = Pass("trial", count, lambda _: (_nothing,))
        return _timed(lambda: list(job.engine.run(tasks, kept=[{}])))

    empty(machine.threads)  # the workers import the package
    many, one = empty(_EMPTY_TASKS), empty(1)
    return replace(machine, task_seconds=many / _EMPTY_TASKS, trip_seconds=one)


def _nothing() -> tuple[None, None]:
    return None, None


def _runs(job: Job, count: int, rows: int) -> list[range]:
    """Whole chunks if the cache will keep them for the fit; else few of the stored ones."""
    source, unit = job.source, stored_rows(job.source)
    count *= 1 + bool(source.reader.location and not source.reader.location.local)
    length = source.n if job.cached_share else unit * -(-max(rows, source.n // 128) // unit)
    return [source.grid.rows(number)[:length] for number in range(min(count, len(source.grid)))]


def _first_rows(count: int, chunk: Chunk) -> tuple[None, Batch]:
    return None, chunk.take(np.arange(min(count, len(chunk))))[1]


def _steps(stage: Stage, count: int, device: str | None, rows: Batch | None) -> list[float]:
    """The speeds of labelling, of descent and of SDPs."""
    real, rng = stage.budget.shape, np.random.default_rng(0)
    if rows is None or len(rows) < count // 8 + 1:
        values = rng.standard_normal((count, real.p), np.float32)
        rows = Batch(np.arange(count), values, np.ones(count))
    n, p = rows.values.shape
    shape = Shape(n, real.p, max(min(real.K, _CLUSTERS, n // 2, TASK_NUMBERS // p), 1), real.probes)
    centroids = dense(rows.values[rng.permutation(n)[: shape.K]]).astype(np.float64)
    labels, points = rows.assign(centroids), rows.points
    centroids = rows.means(labels, shape.K)
    labeller = Labeller(
        centroids, routes=routes_to(centroids, real.probes) if real.probes else None, device=device
    )
    start = points.partition(labels.astype(np.int64), shape.K)
    routes = search_routes(start.centroids)
    finder = Candidates(start.centroids, start.masses, points.weights.mean(), routes, device)
    clusters = min(shape.K, MOST_ARRANGED)
    group = points[: max(clusters * stage.rows // real.K, clusters)]
    price = stage.budget.price(real.iteration(stage.rows))
    solver = replace(stage.budget.effort.solver, tolerance=price)

    def label() -> None:
        chunk = Chunk(0, Layout(1, None, False, sparse=rows.sparse), rows.values)
        sums = np.zeros_like(centroids)
        at, found = labeller.in_chunk(chunk, sums)
        Totals.of(at, chunk.weights, found, sums)

    def descend() -> None:
        own = points.partition(start.labels.copy(), shape.K)
        if shape.K > 1:
            Descent(points, own).sweep(*finder.of(points, own.labels), price * own.cost)

    def slower(step: Callable[[], Any], work: Work) -> float:
        """The better of two, since the first makes the tables."""
        return min(_timed(step), _timed(step)) / work.seconds(REFERENCE)

    solving = _timed(lambda: solver.arrange(group, clusters, rng))
    return [
        slower(label, shape.labelling(n, shape.probes)),
        slower(descend, shape.sweeping(n)),
        solving / shape.arranging(len(group), clusters).seconds(REFERENCE),
    ]
