"""What duplicates and codes share: arrays with an entry for each row, a job and an export."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dslsdp.api.jobs import Output, check_apart, started
from dslsdp.api.reading import Asked, Rows, as_fitted, open_like
from dslsdp.api.running import resumed_or_afresh
from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.engine.tasks import Cached
from dslsdp.errors import InputError, warn_of
from dslsdp.location import Location
from dslsdp.passes.checks import check_job, check_shared
from dslsdp.passes.fingerprint import Evidence, fingerprint
from dslsdp.passes.job import Job
from dslsdp.passes.lift import CACHED_LABELS
from dslsdp.passes.sink import check_room, in_memory
from dslsdp.results.record import Later
from dslsdp.results.replacing import replacing_folder
from dslsdp.results.store import FORMAT_VERSION, Stored, read_stored
from dslsdp.sources.chunk import Chunk
from dslsdp.sources.per_row import Aligned, line_up, open_column, unpacked
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.views.summary import facts_html, facts_text

if TYPE_CHECKING:
    import dask.array as da

# From which of a chunk's rows are not skipped, and its part of each array: the rows to write, or
# None for all; and our columns for those.
Columns = Callable[..., tuple[Array | None, list[Any]]]


class RowResult:
    """Its `settings`, `source`, `columns`, `passes` and `warnings` are as those of a `Result`."""

    # What it is called, and its own attributes that `to_dict` gives.
    _KIND: ClassVar[str]
    _PLAIN: ClassVar[tuple[str, ...]]

    def __init__(self, stored: Stored) -> None:
        self._stored, root = stored, stored.root
        self.settings: dict[str, Any] = root["settings"]
        self.source: str = root["source"]
        self.columns: tuple[str, ...] | None = root["columns"] and tuple(root["columns"])
        self.passes: int = root["passes"]
        self.warnings: tuple[str, ...] = tuple(root["warnings"])

    @property
    def _p(self) -> int:
        return int(self._stored.root["features"])

    def _by_row(self, name: str) -> "da.Array":
        return self._stored.by_row[name].make()

    def to_dict(self) -> dict[str, Any]:
        """Give the summary as plain values.

        Returns
        -------
        dict
            Values that `json.dumps` takes.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.duplicates([[1.0, 0.0], [2.0, 0.0]]).to_dict()["dropped"]
        1
        """
        names = "source", *self._PLAIN, "passes", "warnings", "settings"
        found = {name: getattr(self, name) for name in names}
        lists = {name: own for name, own in found.items() if isinstance(own, list)}
        return found | {name: [np.asarray(x).tolist() for x in own] for name, own in lists.items()}

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """A headline and some facts."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return facts_text(*self._summary())

    def _repr_html_(self) -> str:
        return facts_html(*self._summary(), self.warnings)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and arrays. Those of very many rows stay in their store."""
        stored = self._stored
        state: dict[str, Any] = {"format_version": FORMAT_VERSION}
        shapes = {name: later.shape for name, later in stored.by_row.items()}
        left = stored.location and math.prod(stored.root["shape"]) > CACHED_LABELS
        by_row = shapes if left else {name: np.asarray(self._by_row(name)) for name in shapes}
        state["stored_at"] = stored.location and repr(stored.location)
        place = state["stored_at"] if left else None
        return state | {"root": stored.root, "arrays": stored.arrays, "by_row": by_row, "at": place}

    def __setstate__(self, state: dict[str, Any]) -> None:
        by_row = {
            name: Later(own, partial(_left_in_store, state["at"], state["root"]["id"], name))
            if state["at"]
            else in_memory(own)
            for name, own in state["by_row"].items()
        }
        store = Location.of(state["stored_at"]) if state.get("stored_at") else None
        vars(self).update(vars(type(self)(Stored(state["root"], state["arrays"], by_row, store))))

    def _export(
        self, data: Any, asked: Asked, output: Output, lines: "RowLines", arrays: list["da.Array"]
    ) -> None:
        from dslsdp.api.exporting import check_file, check_folder
        from dslsdp.passes.exporting import Export
        from dslsdp.passes.partitioning import COMPLETE
        from dslsdp.sources.tables.writing import PARQUET, encode, write_table

        out = Location.of(output.out, asked.storage_options)
        ending = "".join(out.suffixes[-1:])
        if ending:
            check_file(out, output.overwrite, or_else="give a name with no dot")
        else:
            check_folder(out, output.overwrite)
        asked = replace(asked, missing="skip")  # a new gap is for the fingerprint to refuse
        reading, output = as_fitted(self, data, asked, Rows.FITTED), output.unstored
        check_apart(out, source := open_like(self, data, reading, output))
        if list(source.grid.shape) != list(self._stored.root["shape"]):
            raise self._other_rows(source)
        opened = (open_column(own, output.opening(reading), self._KIND) for own in arrays)
        aligned = [line_up(own, source.grid, None, self._KIND) for own in opened]
        uncut = replace(source, layout=replace(source.layout, picked=None))  # by `dimensions`
        written = source if source.columns else uncut
        table = Export(written, lines, lines.features, ending in ("", *PARQUET), verbatim=True)
        with started(source, {}, reading, output, hold=False) as job:
            check_job(job)

            def outputs(finish: Callable[[int], Any]) -> Iterator[Any]:
                found = Fingerprint()
                for part in table.run(job, None, partial(_pieces, aligned), finish, bool(ending)):
                    found += part.evidence.fingerprint
                    yield part.output
                if found.rows != Fingerprint.parse(self._stored.root["fingerprint"]).rows:
                    raise self._other_rows(source)

            if ending:
                with out.replacing() as sink:
                    return write_table(sink, ending, outputs(lambda _: partial(encode, ending)))
            with replacing_folder(out, COMPLETE) as staged:
                check_shared(job, staged)
                list(outputs(lambda i: partial(_write_part, staged / f"dslsdp-{i:08}.parquet")))
                (staged / COMPLETE).write(b"")

    def _other_rows(self, source: Source) -> InputError:
        return InputError(
            f"{source.name} is not the data that these {self._KIND} are of. Give the same rows in "
            "the same order."
        )


@dataclass(frozen=True)
class RowLines:
    """With `features`, the table has the vectors too."""

    names: list[str]
    columns: Columns
    features: bool = False

    def __call__(self, chunk: Chunk, parts: Any) -> tuple[Array | None, list[Any], Evidence]:
        valid = np.zeros(len(chunk), bool)
        for at, _ in chunk.tiles():
            valid[at] = True
        return *self.columns(valid, *parts), Evidence(chunk.fingerprint())


def _pieces(arrays: list[Aligned], number: int) -> Cached:
    return Cached.of("own", _unpacked, *(own.piece(number) for own in arrays), transient=True)


def _unpacked(*pieces: Any) -> list[Array]:
    return [unpacked(None, piece) for piece in pieces]


def _write_part(file: Location, table: Any, _: int) -> None:
    from dslsdp.passes.partitioning import write_parquet

    write_parquet(file, table)


def _left_in_store(place: str, identity: str, name: str) -> "da.Array":
    if (stored := read_stored(Location.of(place))).root["id"] != identity:
        raise InputError(f"{place} has been replaced since this was saved. Load it again.")
    return stored.by_row[name].make()


def row_job(
    kind: str,
    source: Source,
    settings: dict[str, Any],
    reading: Reading,
    output: Output,
    work: Callable[[Job, dict[str, Any]], Stored],
    beside: Aligned | None = None,
    same_text: Callable[[Stored], bool] = lambda _: True,
) -> Stored:
    """`work` adds to the attributes that it is given. If it has been done, that is the result."""
    if source.layout.sparse:
        raise InputError(
            f"{source.name} has wide sparse rows, and {kind} need dense ones. Reduce them to a few "
            "hundred columns first."
        )
    root: dict[str, Any] = {
        "kind": kind,
        "settings": settings,
        "source": source.name,
        "columns": source.columns,
    }
    root |= {"shape": source.grid.shape, "features": source.p}

    def attempt(job: Job) -> Stored:
        check_room(job)
        if job.workspace and job.workspace.has_result:
            earlier = read_stored(job.workspace.out)
            if str(fingerprint(job, beside)) != earlier.root["fingerprint"]:
                job.workspace.reject_result("other rows")
            elif not same_text(earlier):
                job.workspace.reject_result("rows with other ids or text")
            else:
                return job.workspace.accept_result()
        return work(job, root)

    stored = resumed_or_afresh(source, settings | {"kind": kind}, reading, output, attempt)
    warn_of(stored.root["warnings"])
    return stored
