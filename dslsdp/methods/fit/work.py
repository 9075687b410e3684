"""The one model of what a step costs. Decisions, time limits and `dslsdp.plan` all use it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from dslsdp.core.scoring.routes import centroids_met, search_probes
from dslsdp.passes.sample import sample

# A row takes as long as this many more columns would.
_ROW_OVERHEAD = 32
# A row's part in a transport problem takes as long as an iteration on so many columns.
_TRANSPORT = 400
# A job is taken to get a worker for each so many seconds of its two passes, up to so many workers.
_SECONDS_PER_WORKER, _MOST_WORKERS = 3.0, 1000
# A shard makes at most about this many products in a step: a few hundredths of a second.
_SHARD_PRODUCTS = 2**33
# Rows with fewer columns gain nothing from fewer bits.
_NARROW = 16
# Beyond this many, shards grow with the sample, so that the driver can keep up with their tasks.
_MANY_SHARDS = 2**9


@dataclass(frozen=True)
class Work:
    """Amounts of each kind of work; or, as a machine's speed, the seconds that one of each takes.

    Numbers are `read` from storage. Rows meet centroids in `products`. Numbers are `handled` in
    memory, as when they are decoded or added up. Clusters are `arranged` by small SDPs.
    """

    read: float = 0.0
    products: float = 0.0
    handled: float = 0.0
    arranged: float = 0.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.read, self.products, self.handled, self.arranged))

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(self, other, strict=True)))

    def __mul__(self, times: float) -> "Work":
        return Work(*(amount * times for amount in self))

    def seconds(self, speed: "Work") -> float:
        return float(sum(a * b for a, b in zip(self, speed, strict=True)))


# Decisions go by this core, which reads 200 MB a second from an object store. They never go by the
# real machine or by what it has cached, so the answer is the same everywhere.
REFERENCE = Work(read=2e-8, products=5e-12, handled=4e-10, arranged=5e-4)


@dataclass(frozen=True)
class Step:
    """Some work, and how many `tasks` can share it; or None for a pass. It comes `times` times.

    Every worker then waits while so many numbers of centroids are `exchanged`.
    """

    work: Work
    tasks: int | None = None
    exchanged: int = 0
    times: float = 1.0

    def __mul__(self, times: float) -> "Step":
        return replace(self, times=self.times * times)


@dataclass(frozen=True)
class Shape:
    """n rows of p numbers in K clusters, whose final labels are routed if there are `probes`."""

    n: int
    p: int
    K: int
    probes: int | None = None
    sparse: bool = False

    @cached_property
    def workers(self) -> int:
        """How many a job of this shape is taken to have, whatever it really runs on."""
        passes = (self.reading(self.n) + self.lift().work).seconds(REFERENCE)
        return min(math.ceil(passes / _SECONDS_PER_WORKER), _MOST_WORKERS)

    def projected(self, rows: float) -> bool:
        """Whether a sample of so many rows is searched on axes of its own, in one shard."""
        return self.sparse or rows <= self.p

    def shards(self, rows: float) -> int:
        """For a sample of so many rows. A power of two suits most numbers of cores."""
        if self.projected(rows):
            return 1
        tasks = rows * self.p / sample.TASK_NUMBERS
        products = rows * self.p * centroids_met(self.K, search_probes(self.K))
        count = max(tasks, products / _SHARD_PRODUCTS, min(self.workers, 4 * tasks), 1)
        return 2 ** round(math.log2(min(count, math.sqrt(_MANY_SHARDS * count))))

    def codable(self, rows: float) -> bool:
        """Whether such a sample is worth keeping in 8 bits, if they do not blur it."""
        large = self.n * self.p > sample.TASK_NUMBERS
        return large and self.p >= _NARROW and not self.projected(rows)

    def sampling_error(self, rows: float) -> float:
        """About the share of the cost that centroids from so many rows can fit by chance."""
        return self.K * max(1 / rows - 1 / self.n, 0) / 2

    def expected(self, cost: float, rows: float) -> float:
        """The most that all the rows should cost, if so many that were trained on had this cost."""
        return cost * (1 + 8 * self.sampling_error(rows))

    @property
    def limits_factor(self) -> float:
        """How many times as much a step costs within size limits, where distances are exact."""
        return 2 + _TRANSPORT / (self.p + _ROW_OVERHEAD)

    def reading(self, rows: float) -> Work:
        return Work(read=rows * self.p)

    def labelling(self, rows: float, probes: int | None) -> Work:
        numbers = rows * (self.p + _ROW_OVERHEAD)
        return Work(
            products=numbers * centroids_met(self.K, probes), handled=numbers * (1 + (probes or 0))
        )

    def sweeping(self, rows: float) -> Work:
        """An iteration of descent: rank the centroids, and sweep over the rows a few times."""
        sweeps = Work(handled=4 * rows * (self.p + _ROW_OVERHEAD))
        return self.labelling(rows, search_probes(self.K)) + sweeps

    def arranging(self, rows: float, clusters: float) -> Work:
        """SDPs on groups that have so many rows and clusters in all."""
        return Work(handled=24 * rows * (self.p + _ROW_OVERHEAD), arranged=clusters)

    def lift(self) -> Step:
        return Step(
            self.reading(self.n) + self.labelling(self.n, self.probes), None, self.K * self.p
        )

    def iteration(self, rows: float) -> Step:
        return Step(self.sweeping(rows), self.shards(rows), self.K * self.p)

    def exchange(self, rows: float) -> Step:
        """Bringing rows to their groups, in rounds that have a task for each shard.

        Those have many inputs, so each takes the scheduler as long as two.
        """
        rounds = math.ceil(math.log(shards := self.shards(rows), 8))
        return Step(Work(handled=rows * self.p / 2), shards, times=2 * rounds)
