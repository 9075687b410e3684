"""Bring together the rows of each bucket, through scratch files, in n log n reads.

Each chunk writes one file, in sections. A pile is some files that cover one range of buckets. While
a pile has too many files for a bucket to read them all, it is split: its range is cut into F parts
and its files are taken F at a time, and one task joins one part of F files into a new file. That
leaves F piles, each with an F-th of the files. The driver keeps where the sections start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.batch import Batch
from dslsdp.core.serialisation import from_bytes, to_bytes
from dslsdp.engine.tasks import Pass
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.positions import Placement
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.graphs import Call
from dslsdp.sources.per_row import Aligned

# The most files that a bucket reads, and the most that a task joins.
_LAST_FAN, _FAN = 64, 16

Section = tuple[Location, int, int]


def fans(files: int) -> list[int]:
    """F for each round of joining."""
    excess = files / _LAST_FAN
    rounds = math.ceil(math.log(excess, _FAN) - 1e-9) if excess > 1 else 0
    found = []
    for left in range(rounds, 0, -1):
        found.append(math.ceil(excess ** (1 / left) - 1e-9))
        excess /= found[-1]
    return found


def planned_operations(files: int, buckets: int) -> int:
    """The reads and writes of scratch files that a shuffle makes, at most."""
    total, piles = files, [range(buckets)]
    for fan in fans(files):
        piles = [part for pile in piles for part in _parts(pile, fan)]
        total, files = total + len(piles) * (files + math.ceil(files / fan)), math.ceil(files / fan)
    return total + buckets * files


def _parts(buckets: range, fan: int | None) -> list[range]:
    """The sections of a file that covers `buckets`: for the next round, or one for each bucket."""
    count = min(fan or len(buckets), len(buckets))
    return [
        buckets[len(buckets) * i // count : len(buckets) * (i + 1) // count] for i in range(count)
    ]


@dataclass(frozen=True)
class _Pile:
    """Section i of each file has the buckets `parts[i]`, and runs from offsets[i] to the next."""

    parts: list[range]
    files: list[tuple[Location, Array]]

    def sections(self, part: int, files: slice = slice(None)) -> list[Section]:
        return [(file, int(at[part]), int(at[part + 1])) for file, at in self.files[files]]


def shuffle(
    job: Job, placement: Placement, labels: Aligned | None, edges: Array, folder: Location
) -> Callable[[int], list[Section]]:
    """Bucket b has the positions from `edges[b]` up to the next. Returns where to find its rows."""
    files, wanted = len(job.source.grid), range(edges[0], edges[-1])
    rounds = [*fans(files), None]
    parts = _parts(range(len(edges) - 1), rounds[0])
    cuts, names = (
        edges[[part.start for part in parts]],
        [folder / "0" / str(i) for i in range(files)],
    )
    scatter = job.chunk_pass(
        "shuffle", lambda i: partial(_scatter, placement, wanted, cuts, names[i]), labels
    )
    piles = [_Pile(parts, list(zip(names, job.engine.run(scatter), strict=True)))]
    for number, (fan, following) in enumerate(pairwise(rounds), 1):
        assert fan
        piles = _split(job, piles, fan, following, edges, folder / str(number))
        (folder / str(number - 1)).remove()
    places = [(pile, i) for pile in piles for i in range(len(pile.parts))]
    return lambda bucket: places[bucket][0].sections(places[bucket][1])


def _split(
    job: Job, piles: list[_Pile], fan: int, following: int | None, edges: Array, folder: Location
) -> list[_Pile]:
    new, tasks = [], []
    for pile in piles:
        for i, buckets in enumerate(pile.parts):
            new.append(_Pile(_parts(buckets, following), []))
            tasks += [
                (pile, i, slice(at, at + fan), new[-1]) for at in range(0, len(pile.files), fan)
            ]

    def call(number: int) -> Call:
        pile, part, files, target = tasks[number]
        cuts = edges[[part.start for part in target.parts]]
        return _join, pile.sections(part, files), cuts, folder / str(number)

    for number, offsets in enumerate(job.engine.run(Pass("merge", len(tasks), call))):
        tasks[number][-1].files.append((folder / str(number), offsets))
    return new


def _scatter(
    placement: Placement, wanted: range, cuts: Array, file: Location, chunk: Chunk
) -> Array:
    return _write(placement(wanted, chunk), cuts, file)


def _join(sections: list[Section], cuts: Array, file: Location) -> Array:
    return _write(collect(sections), cuts, file)


def _write(batch: Batch, cuts: Array, file: Location) -> Array:
    starts = [*np.searchsorted(batch.rows, cuts), len(batch)]
    contents = [to_bytes(batch[a:b]) if a < b else b"" for a, b in pairwise(starts)]
    file.write(b"".join(contents))
    return np.array([0, *accumulate(map(len, contents))])


def collect(sections: list[Section]) -> Batch:
    """The rows in these sections, by position."""
    parts = []
    for file, start, stop in sections:
        if start < stop:
            if (content := file.read(start, stop)) is None:
                raise StorageError(
                    f"The scratch file {file} is gone, or a worker cannot see it. Set the Dask "
                    "config key dslsdp.scratch (--scratch) to storage that every worker shares."
                )
            with file.explained("read the scratch file"):
                parts.append(from_bytes(Batch, content))
    nothing = Batch(np.empty(0, np.int64), np.empty((0, 0)), np.empty(0))
    return Batch.joined(parts).in_order() if parts else nothing
