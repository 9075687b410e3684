"""What a fit would take, on the workers that there are or on any number like them."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from dslsdp.engine.memory import hold_share, memory_limit
from dslsdp.engine.progress import duration
from dslsdp.errors import InputError
from dslsdp.methods.fit.budget import Budget
from dslsdp.methods.fit.machine import Machine
from dslsdp.methods.fit.memory import Memory, stored_row_bytes
from dslsdp.methods.fit.preparing import check_options, halvings_for, plan_for, planned
from dslsdp.methods.fit.price import Price, StagePrice
from dslsdp.methods.fit.stage import Plan, Stage
from dslsdp.methods.fit.stages.survey import coding_for, pilot_runs, read_pilot
from dslsdp.methods.fit.trial import trial
from dslsdp.methods.fit.work import Step
from dslsdp.passes.checks import COMPARED_CHUNKS, check_job
from dslsdp.passes.job import Job, cached_spans
from dslsdp.passes.runs import stored_runs
from dslsdp.settings import Settings, whole_number

# A process that has loaded the libraries and the kernels, and what each thread's allocator keeps.
_LIBRARY_BYTES, _ALLOCATOR_BYTES = 400 * 2**20, 2**26
# A Dask worker spills once its values take this share of its memory.
_SPILLS_AT = 0.6
# Stored chunks smaller than this cost more in requests than in bytes, if there are many.
_TINY_BYTES, _MANY_CHUNKS = 2**17, 2**10
# Nobody minds a bottleneck of fewer seconds.
_NOTICED = 10.0


@dataclass(frozen=True)
class Hardware:
    """What to price a job for, where that is not what there is. The sizes are in bytes."""

    workers: int | None = None
    bandwidth: Any = None
    worker_memory: Any = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number("workers", self.workers, 1))
        if re.search("[KMGT]b", str(self.bandwidth)):  # Dask would take these bits for bytes
            raise InputError(
                f"bandwidth must be in bytes a second, and {self.bandwidth!r:.40} is in bits. "
                'Divide by 8: "10Gb/s" is "1.25GB".'
            )
        for name in ("bandwidth", "worker_memory"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _bytes(name, given))


def _bytes(name: str, given: Any) -> int:
    with suppress(ValueError, TypeError, OverflowError):
        # Dask reads text with no number, even empty text, as one of its unit.
        text = str(given).removesuffix("/s")
        if re.search(r"\d", text) and (count := parse_bytes(text)) > 0:
            return count
    raise InputError(f'{name} must be a number of bytes, such as "16GiB"; got {given!r:.40}.')


@dataclass(frozen=True)
class _Workers:
    """The `machine`, and the memory that each of its workers has, if it has any."""

    machine: Machine
    memory: int

    @property
    def threads(self) -> int:
        return -(-self.machine.threads // max(self.machine.workers, 1))


def price(
    job: Job,
    settings: Settings,
    scale: str | None,
    hardware: Hardware,
    ending: Callable[[Budget], list[Stage]] | None = None,
) -> Price:
    """Any stages of an `ending` take the place of the labelling."""
    source, resident = job.source, max(psutil.Process().memory_info().rss, _LIBRARY_BYTES)
    job, plan = plan_for(job, settings, scale)
    check_options(job, settings, plan)
    job = replace(job, hold=job.hold and hardware.workers is None)
    if job.engine.backend.remote:
        check_job(job, briefly=True)
    pool, notes = _workers(job, trial(job, plan, capped=False), hardware), list[str]()
    if ending:
        plan = replace(plan, stages=(*plan.stages[:-1], *ending(plan.stages[-1].budget)))
    tried = job.reads.total() / source.n
    machine = pool.machine
    unhurried = sum(plan.seconds(machine))
    if settings.seconds is not None:
        halvings, warning = halvings_for(job, settings, scale, machine, settings.seconds)
        plan = planned(job, settings.with_halvings(halvings), scale)
        notes += [warning] * bool(warning)
    stages = list(_stages(job, settings, scale, plan, machine))
    # The search goes on for as long as a time limit lets it.
    spare = min(settings.seconds or 0, unhurried) - sum(stage.seconds for stage in stages)
    longest = max(range(-len(plan.stages), 0), key=lambda i: len(plan.stages[i].steps))
    stages[longest] = replace(stages[longest], seconds=stages[longest].seconds + max(spare, 0))
    memory = Memory.of(plan, source, _coded(job, plan))
    driver, worker = _peaks(job, memory, pool)
    driver += memory.scheduler * (job.engine.backend.has_scheduler and hardware.workers is None)
    driver, worker = resident + driver, worker + (_LIBRARY_BYTES if machine.workers else resident)
    notes += [*_about_data(job, settings), *_about_memory(memory, pool, driver)]
    unthrottled = _stages(job, settings, scale, plan, replace(machine, store_seconds=0.0))
    notes += _about_time(stages, sum(stage.serial_seconds for stage in unthrottled), plan, machine)
    reads = sum(stage.reads for stage in stages)
    if settings.seconds:  # the fit makes a trial of its own
        reads += tried * (not machine.cached)
    passes = min(max(1, int(reads + 0.5)), settings.max_passes or math.inf)
    shape = source.n, source.p, settings.K
    where = machine.workers, machine.threads, machine.cached
    read_bytes = math.ceil(reads * source.n * stored_row_bytes(source))
    return Price(
        tuple(stages),
        int(passes),
        read_bytes,
        worker,
        driver,
        tuple(notes),
        shape,
        *where,
        tuple(_remarks(job, plan, machine, hardware)),
        unspilled_bytes=math.ceil(memory.sample / _SPILLS_AT / max(machine.workers, 1)),
    )


def _workers(job: Job, machine: Machine, hardware: Hardware) -> _Workers:
    """With no cluster to go by, a worker has one core's share of this machine."""
    memory = hardware.worker_memory or job.engine.backend.total_memory() // (
        machine.workers or CPU_COUNT
    )
    if hardware.bandwidth:
        number_bytes = stored_row_bytes(job.source) / job.source.row_numbers
        machine = replace(machine, store_seconds=number_bytes / hardware.bandwidth)
    if (count := hardware.workers) is None:
        return _Workers(machine, memory)
    room = int(hold_share() * count * max(memory - _LIBRARY_BYTES, 0))
    cached = cached_spans(job.source, room, remote=True) / machine.spans
    return _Workers(machine.with_workers(count, cached), memory)


def _remarks(job: Job, plan: Plan, machine: Machine, hardware: Hardware) -> Iterator[str]:
    """What the price takes for granted, and what else a user should know."""
    shape = plan.shape
    reading = sum(machine.of_steps((Step(shape.reading(shape.n)),), 0.0))
    if shape.probes:
        yield f"The labels will be approximate: each row visits {shape.probes} groups of centroids."
    if machine.workers and not hardware.bandwidth and reading > _NOTICED:
        rate = format_bytes(int(shape.n * stored_row_bytes(job.source) / reading))
        yield f"The store is taken to give {rate} a second in all. If it cannot, pass bandwidth=."
    if job.device and 2 * reading > sum(machine.of_steps((shape.lift(),), 0.0)):
        yield "Reading is the limit, so a quicker device would not help. More threads for each may."


def _coded(job: Job, plan: Plan) -> bool:
    """Whether the sample will be in 8 bits. The fit's own pilot tells, if that matters."""
    source, (absent, files) = job.source, job.source.reader.unwritten
    if Memory.of(plan, source, False) == Memory.of(plan, source) or 2 * absent > files:
        return True
    runs = pilot_runs(job, plan.shape, plan.stages[0].rows, capped=False)
    pilot = read_pilot(job.on_runs(runs)) if runs else None
    return bool(coding_for(pilot, plan.stages[0].rows, plan.shape))


def _stages(
    job: Job, settings: Settings, scale: str | None, plan: Plan, machine: Machine
) -> Iterator[StagePrice]:
    """Their reads are the most that they make. Only the first reads what the cache then has."""
    source, missed, loaded = job.source, 1 - machine.cached, bool(scale)
    if scale:
        seconds = machine.of_steps((Step(plan.shape.reading(source.n)),), 0.0)
        yield StagePrice("scale", source.n, 1.0, sum(seconds), seconds.serial)
    compared = min(COMPARED_CHUNKS / machine.chunks, 1 / 16 if settings.max_passes else 1)
    checks = (1 + missed) * compared * source.reader.computed
    for stage, seconds in zip(plan.stages, plan.times(machine), strict=True):
        reads = stage.passes * missed + (machine.cached if stage.passes and not loaded else 0)
        loaded = loaded or bool(stage.passes)
        if stage.draws:
            part = job.on_runs(stored_runs(source, stage.rows)) if plan.one_read else job
            runs = pilot_runs(part, plan.shape, stage.rows, plan.capped)
            some = job.on_runs(runs).share_read + plan.one_read * part.share_read
            reads, checks = reads + checks + some * (missed > 0), 0
        yield StagePrice(stage.name, stage.rows, reads, sum(seconds), seconds.serial)


def _peaks(job: Job, memory: Memory, pool: _Workers) -> tuple[int, int]:
    """What the fit adds to the driver and to each worker."""
    source, machine = job.source, pool.machine
    cache = int(machine.cached * source.n * stored_row_bytes(source))
    # The pieces that the sample's new parts are joined from are not given back at once.
    freed, allocators = memory.sample // 2, _ALLOCATOR_BYTES * pool.threads
    if not machine.workers:  # the chunks of an array in memory are views of it
        both = memory.in_one_process(machine.threads) + cache * (not source.reader.travels)
        return both + freed + allocators, both + freed + allocators
    held = (memory.sample + freed + cache) // machine.workers + source.task_bytes * bool(cache)
    held = min(held, max(int(_SPILLS_AT * pool.memory) - memory.worker, 0))
    driver = memory.driver + 2 * _ALLOCATOR_BYTES  # the client has a thread of its own
    return driver, memory.unspillable(pool.threads) + held + allocators


def _about_data(job: Job, settings: Settings) -> Iterator[str]:
    from dslsdp.sources.zarrs.decoding import ZarrReader  # zarr is slow to import

    source, (absent, files) = job.source, job.source.reader.unwritten
    if absent:
        made_up = " The kernels were timed on made-up rows, and a thread is taken to read 200 MB/s."
        said = f"{absent:,} of the {files:,} chunks of {source.name} were never written."
        yield said + made_up * (2 * absent > files)
    tiny = 0 < source.chunk_bytes < min(_TINY_BYTES, source.n * source.row_bytes / _MANY_CHUNKS)
    if tiny and isinstance(source.reader, ZarrReader):
        yield (
            f"The stored chunks are tiny: {format_bytes(source.chunk_bytes)} each. Reading will go "
            "mostly on requests. Store the data in chunks of 8 to 64 MiB."
        )
    if not settings.automatic:
        yield (
            "The paper's methods read the data and solve blocks as often as they need. This price "
            "has only one survey, four blocks and the labelling, so it may be far too low."
        )


def _about_time(
    stages: list[StagePrice], sending: float, plan: Plan, machine: Machine
) -> Iterator[str]:
    """What takes most of the time, if more workers would not shorten it.

    Of the serial seconds, the driver spends those of `sending`, and the store takes the rest.
    """
    much = max(sum(stage.seconds for stage in stages) / 2, _NOTICED)
    if (waiting := sum(stage.serial_seconds for stage in stages) - sending) > much:
        yield (
            f"The store is the bottleneck: {duration(waiting)} go on waiting for it, which more "
            "threads will not shorten. A quicker store, or memory to cache the data, may."
        )
    if sending > much:
        yield (
            f"The driver is the bottleneck: {duration(sending)} go on sending tasks and centroids, "
            'which more workers will not shorten. Larger chunks, a smaller K or effort="quick" may.'
        )
    narrow = sum(
        seconds.parallel
        for stage, seconds in zip(plan.stages, plan.times(machine), strict=True)
        if all(2 * (step.tasks or machine.spans) < machine.threads for step in stage.steps)
    )
    if narrow > much:
        yield (
            f"Most of the workers will be idle for up to {duration(narrow)}, in stages that have "
            'too few tasks for them. Use fewer workers, effort="quick" or seconds=.'
        )


def _about_memory(memory: Memory, pool: _Workers, driver: int) -> Iterator[str]:
    if driver > memory_limit():
        yield (
            f"The driver needs about {format_bytes(driver)}, and this process may use "
            f"{format_bytes(memory_limit())}. Give it more, or choose a smaller K."
        )
    if not (count := pool.machine.workers):
        return
    need = _LIBRARY_BYTES + memory.unspillable(pool.threads)
    if need > pool.memory:
        yield (
            f"Each worker needs about {format_bytes(need)} that it cannot spill, and has "
            f"{format_bytes(pool.memory)}. Use fewer and larger workers."
        )
    elif memory.sample > count * _SPILLS_AT * pool.memory:
        yield (
            f"The sample takes up to {format_bytes(memory.sample)}, so it will spill to the "
            "workers' disks, which this price leaves out. "
            f"{math.ceil(memory.sample / (_SPILLS_AT * pool.memory)):,} workers would hold it."
        )
