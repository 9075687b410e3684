"""What `dslsdp.plan` returns: the time, reads and memory of a fit that has not been run."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from dask.utils import format_bytes

from dslsdp.engine.progress import duration
from dslsdp.errors import printable


@dataclass(frozen=True)
class StagePrice:
    """It works on so many `rows`, and `reads` the data at most so many times.

    Of its `seconds`, more workers would not shorten the `serial_seconds`.
    """

    name: str
    rows: int
    reads: float
    seconds: float
    serial_seconds: float


@dataclass(frozen=True, repr=False)
class Price:
    """An estimate of what a fit will take. Print it for a table.

    Attributes
    ----------
    stages : tuple
        For each stage, its `name`, `rows`, `reads`, `seconds` and `serial_seconds`.
    passes : int
        The most times that the data is read, as `Result.passes` counts them.
    bytes_read : int
        The most that is read, counted after any decompression.
    worker_bytes, driver_bytes : int
        The peak memory of each worker and of this process. On threads they are the same.
    warnings : tuple of str
        What will hurt, each with its cure.
    shape : tuple of int
        The rows, the columns and K.
    workers, threads : int
        The worker processes, which are 0 on threads, and the threads in all.
    cached : float
        The share of the data that stays in memory between passes.
    notes : tuple of str
        What the price takes for granted, and whether the labels will be approximate.
    unspilled_bytes : int
        The least memory with which a worker keeps its part of the sample off its disk.

    Examples
    --------
    >>> import dslsdp
    >>> dslsdp.plan([[0.0], [1.0], [10.0], [11.0]], 2).shape
    (4, 1, 2)
    """

    stages: tuple[StagePrice, ...]
    passes: int
    bytes_read: int
    worker_bytes: int
    driver_bytes: int
    warnings: tuple[str, ...]
    shape: tuple[int, int, int]
    workers: int
    threads: int
    cached: float
    notes: tuple[str, ...] = ()
    command: str = "fit"
    unspilled_bytes: int = 0

    @property
    def seconds(self) -> float:
        """The time of all the stages, once the workers have started."""
        return sum(stage.seconds for stage in self.stages)

    @property
    def reads(self) -> float:
        """The most times that the data is read, in all the stages. `passes` is this, rounded."""
        return sum(stage.reads for stage in self.stages)

    @property
    def core_hours(self) -> float:
        """What the threads cost, whether they work or wait."""
        return self.seconds * self.threads / 3600

    @property
    def chart_values(self) -> dict[str, Any]:
        """The Helm chart's values for these workers, with a quarter of the memory to spare."""
        needs = max(1.25 * self.worker_bytes, self.unspilled_bytes), 1.25 * self.driver_bytes
        worker, driver = (f"{math.ceil(own / 2**30)}Gi" for own in needs)
        values = {"fit.command": self.command, "worker.replicas": self.workers}
        values |= {"fit.k": self.shape[2]} if self.command == "fit" else {}
        values["worker.resources.requests.cpu"] = -(-self.threads // max(self.workers, 1))
        for part, size in (("worker", worker), ("fit", driver), ("scheduler", driver)):
            values |= {f"{part}.resources.{kind}.memory": size for kind in ("requests", "limits")}
        return values if self.workers else {}

    def to_dict(self) -> dict[str, Any]:
        """The same, as plain values for JSON."""
        return {
            name: getattr(self, name) for name in ("seconds", "reads", "core_hours", "chart_values")
        } | asdict(self)

    def __repr__(self) -> str:
        (n, p, K), total = self.shape, duration(self.seconds)
        where = f"{self.workers:,} worker" if self.workers else f"{self.threads} thread"
        where += "s" * ((self.workers or self.threads) > 1)
        table = [("stage", "rows", "reads", "time", "serial")]
        for s in self.stages:
            reads, serial = f"{s.reads:.2g}" if s.reads else "", duration(s.serial_seconds)
            table.append((s.name, f"{s.rows:,}", reads, duration(s.seconds), serial))
        widths = [max(map(len, column)) + 3 for column in zip(*table, strict=True)]
        memory = f"{format_bytes(self.driver_bytes)} in this process"
        memory += f", {format_bytes(self.worker_bytes)} on each worker" * bool(self.workers)
        lines = [
            f"{n:,} rows of {p:,} columns into {K:,} clusters, on {where}: about {total}",
            "",
            *(f"{row[0]:7}" + "".join(map(str.rjust, row[1:], widths[1:])) for row in table),
            "",
            f"reads    at most {self.reads:.2f} times the data ({format_bytes(self.bytes_read)}), "
            f"with {self.cached:.0%} of the data cached",
            f"memory   {memory}",
            *[f"cost     {self.core_hours:,.1f} core-hours"] * (self.core_hours >= 0.1),
            *(
                f"{'chart' * (not i):9}--set {name}={value}"
                for i, (name, value) in enumerate(self.chart_values.items())
            ),
            *[f"{'':9}and the job's own paths and options, such as fit.data"] * bool(self.workers),
            *(f"note     {note}" for note in self.notes),
            *(f"warning  {printable(warning)}" for warning in self.warnings),
        ]
        return "\n".join(lines)
