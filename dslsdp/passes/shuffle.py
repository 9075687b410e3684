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
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.engine.tasks import Pass
from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.results.journal import Journal
from dslsdp.sources.graphs import Call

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


@dataclass(frozen=True)
class Codec:
    """`split(rows, cuts)` encodes the sorted rows from each position in `cuts` up to the next.

    `join` makes sorted rows again from any number of those.
    """

    split: Callable[[Any, Array], list[bytes]]
    join: Callable[[list[bytes]], Any]


class Shuffle:
    """Bucket b has the positions from `edges[b]` up to the next."""

    def __init__(self, files: int, edges: Array, folder: Location, codec: Codec) -> None:
        self._edges, self._folder, self._codec = edges, folder, codec
        self._rounds = [*fans(files), None]
        self._parts = _parts(range(len(edges) - 1), self._rounds[0])

    def writer(self, number: int) -> Callable[[Any], Array]:
        """Writes the sorted rows of one chunk, and returns where its sections start."""
        return self._writer(self._parts, self._folder / "0" / str(number))

    def merge(
        self, job: Job, offsets: list[Array], lasting: bool = False
    ) -> Callable[[int], Callable[[], Any]]:
        """From what each chunk's writer returned, a reader for each bucket.

        If the files are `lasting`, a resumed job goes on from them.
        """
        files = [(self._folder / "0" / str(number), own) for number, own in enumerate(offsets)]
        piles = [_Pile(self._parts, files)]
        for number, (fan, following) in enumerate(pairwise(self._rounds), 1):
            assert fan
            journal = job.journal(f"{self._folder.name}-{number}", Array) if lasting else None
            piles = self._split(job, piles, fan, following, self._folder / str(number), journal)
            (self._folder / str(number - 1)).remove()
        places = [(pile, i) for pile in piles for i in range(len(pile.parts))]
        return lambda b: partial(_collect, self._codec, places[b][0].sections(places[b][1]))

    def _writer(self, parts: list[range], file: Location) -> Callable[[Any], Array]:
        return partial(_write, self._codec, self._edges[[part.start for part in parts]], file)

    def _split(
        self,
        job: Job,
        piles: list[_Pile],
        fan: int,
        following: int | None,
        folder: Location,
        journal: Journal | None,
    ) -> list[_Pile]:
        new, tasks = [], []
        for pile in piles:
            for i, buckets in enumerate(pile.parts):
                new.append(_Pile(_parts(buckets, following), []))
                starts = range(0, len(pile.files), fan)
                tasks += [(pile, i, slice(at, at + fan), new[-1]) for at in starts]

        def call(number: int) -> Call:
            pile, part, files, target = tasks[number]
            write = self._writer(target.parts, folder / str(number))
            return _join, write, self._codec, pile.sections(part, files)

        for number, offsets in enumerate(job.engine.run(Pass("merge", len(tasks), call), journal)):
            tasks[number][-1].files.append((folder / str(number), offsets))
        return new


def _join(write: Callable[[Any], Array], codec: Codec, sections: list[Section]) -> Array:
    return write(_collect(codec, sections))


def _write(codec: Codec, cuts: Array, file: Location, rows: Any) -> Array:
    contents = codec.split(rows, cuts)
    file.write(b"".join(contents))
    return np.array([0, *accumulate(map(len, contents))])


def _collect(codec: Codec, sections: list[Section]) -> Any:
    contents = []
    for file, start, stop in sections:
        if start < stop:
            if (content := file.read(start, stop)) is None:
                raise StorageError(
                    f"The scratch file {file} is gone, or a worker cannot see it. Set the Dask "
                    "config key dslsdp.scratch (--scratch) to storage that every worker shares."
                )
            contents.append(content)
    with sections[0][0].with_name("").explained("read the scratch files in"):
        return codec.join(contents)
