"""Send records of the rows to buckets, work on each bucket, and bring answers back to the chunks.

Both ways are shuffles through scratch files. Records are structured arrays, whose first field is
the `position` that they go to: a bucket on the way there, and a row's number on the way back.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.errors import ClusterError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.passes.scratch import chosen_scratch, scratch, unshared
from dslsdp.passes.shuffle import Codec, Shuffle
from dslsdp.results.journal import SavedPart
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned


class Trip(Protocol):
    """Records of the type `sent` go to so many `buckets`, and those of the type `answer` return.

    Meanwhile a chunk's own `note` waits in a file. The chunks' `report`s are `combined`.
    """

    sent: np.dtype[Any]
    answer: np.dtype[Any]
    buckets: int
    note: type
    report: type

    def answered(self, records: Array) -> Array:
        """For one bucket."""

    def finished(self, number: int, rows: range, note: Any, answers: Array) -> Any: ...

    def combined(self, *reports: Any) -> Any: ...


@dataclass(frozen=True)
class Sender:
    """`send(chunk)` gives a chunk's records and its note. The chunk has any values `beside` it."""

    job: Job
    send: Callable[[Chunk], tuple[Array, Any]]
    beside: Aligned | None = None


@contextmanager
def shared_scratch(job: Job) -> Iterator[Callable[[], Location]]:
    """Checks now that there will be a folder for `round_trip`, and gives a function that names it.

    In an `out`, that is known once the job has begun, and its files outlast a stop.
    """
    if job.workspace and not chosen_scratch(job):
        workspace = job.workspace
        yield lambda: workspace.lasting_scratch
        return
    with scratch(job) as folder:
        if folder is None:
            raise _not_shared()
        yield lambda: folder


def _not_shared() -> ClusterError:
    return ClusterError(
        "This job shuffles rows through files, which the workers do not share. Give an out= "
        "(--out) that all of them see, or set the Dask config key dslsdp.scratch (--scratch)."
    )


def round_trip(senders: list[Sender], trip: Trip, folder: Location) -> Any:
    """The combined reports. Only the first sender's rows get answers."""
    job, grid = senders[0].job, senders[0].job.source.grid
    lasting = bool(job.workspace) and not chosen_scratch(job)
    if lasting and unshared(job, folder):
        raise _not_shared()
    shared, journal = job.engine.broadcast(trip), job.journal if lasting else lambda *_: None
    files = sum(len(sender.job.source.grid) for sender in senders)
    starts = np.array([*(grid.rows(number).start for number in range(len(grid))), job.source.n])
    there = Shuffle(files, np.arange(trip.buckets + 1), folder / "there", _codec(trip.sent))
    back = Shuffle(trip.buckets, starts, folder / "back", _codec(trip.answer))

    def note(number: int) -> SavedPart:
        return SavedPart(folder / "notes" / str(number), trip.note)

    offsets = list[Array]()
    for place, sender in enumerate(senders):
        work = _sending(sender, there, len(offsets), None if place else note)
        offsets += job.engine.run(work, journal(f"send-{place}", Array))
    bucket = there.merge(job, offsets, lasting)
    work = Pass("compare", trip.buckets, lambda b: (_answer, shared, bucket(b), back.writer(b)))
    answers = back.merge(job, list(job.engine.run(work, journal("compare", Array))), lasting)
    work = Pass(
        "gather", len(grid), lambda i: (_finish, shared, i, grid.rows(i), note(i), answers(i))
    )
    report = job.engine.reduce(work, trip.combined, 2**20, journal("gather", trip.report))
    if lasting:
        folder.remove()
    return report


def _sending(
    sender: Sender, there: Shuffle, first: int, note: Callable[[int], SavedPart] | None
) -> Pass:
    send = sender.job.engine.broadcast(sender.send)

    def work(number: int) -> Any:
        files = there.writer(first + number), note and note(number)
        return Cached.of("bind", partial, _send, send, *files, transient=True)

    return sender.job.chunk_pass("send", work, sender.beside)


def _send(send: Any, write: Any, file: SavedPart | None, chunk: Chunk) -> Array:
    records, note = send(chunk)
    if file:
        file.write(note)
    return write(_in_order(records))


def _answer(trip: Trip, read: Callable[[], Array], write: Callable[[Array], Array]) -> Array:
    return write(_in_order(trip.answered(read())))


def _finish(trip: Trip, number: int, rows: range, note: SavedPart, read: Any) -> Any:
    return trip.finished(number, rows, note.read(), read())


def _codec(dtype: np.dtype[Any]) -> Codec:
    return Codec(_split, partial(_join, dtype))


def _split(records: Array, cuts: Array) -> list[bytes]:
    return [
        own.tobytes() for own in np.split(records, np.searchsorted(records["position"], cuts[1:]))
    ]


def _join(dtype: np.dtype[Any], contents: list[bytes]) -> Array:
    return _in_order(np.frombuffer(b"".join(contents), dtype))


def _in_order(records: Array) -> Array:
    positions = records["position"]
    ordered = (positions[1:] >= positions[:-1]).all()
    return records if ordered else records.take(np.argsort(positions, kind="stable"))
