"""Look up the id and the text of a few rows, in the columns that lie beside the features."""

import re
from collections.abc import Callable
from itertools import groupby
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.randomness import uniform
from dslsdp.engine.runner import Engine, log
from dslsdp.engine.tasks import Pass
from dslsdp.errors import DslsdpError, InputError
from dslsdp.passes.job import Job
from dslsdp.results.captions import Captions
from dslsdp.sources.columns import Table, listing
from dslsdp.sources.per_row import Aligned, unpacked
from dslsdp.sources.rows import Source

# A fit may fetch this share of the features' bytes for a column, and always these bytes: the first
# from an object store, and the second from a disk.
_SHARE, _REMOTE_BYTES, _LOCAL_BYTES = 0.05, 2**22, 2**28
_ANY_BYTES, _FIRST_ROWS, _FIRST_IDS, _CHARACTERS = 2**62, 16, 256, 240
_UNNAMED = re.compile(r"index|level_\d+|__index_level_\d+__|Unnamed: .*|")
_PROSE = re.compile(r"(?i)(.*[\W_])?(text|content|caption|sentence|passage|body|document|prompt)s?")

# The cells of a column in some sorted rows, or None if they cost too much.
Cells = Callable[[int, list[int]], list[str] | None]


def cheap_captions(source: Source, rows: Array) -> Captions:
    """Those that a fit keeps. A column is left out if it would add much to what the fit reads."""
    if (table := source.beside) is None or source.reader.computed:
        return Captions()
    remote = any(not place.local for place in source.reader.locations)
    most = max(int(_SHARE * source.n * source.row_bytes), _REMOTE_BYTES if remote else _LOCAL_BYTES)

    def cells(j: int, own: list[int]) -> list[str] | None:
        try:
            return _short_cells(table, j, own, most)
        except (DslsdpError, ValueError) as error:  # no reason to lose a finished fit
            log.info("text: left out the column %r: %s", table.columns[j].name, error)
            return None

    return _captions(source, rows, None, cells)


def all_captions(source: Source, rows: Array, text: str | None, engine: Engine) -> Captions:
    """Whatever they cost. The workers fetch them, if they can read the table by themselves."""
    if (table := source.beside) is None:
        raise InputError(
            f"{source.name} has no columns but its features, so its rows have no text."
        )
    shared = None if table.travels else engine.broadcast(table)

    def cells(j: int, own: list[int]) -> list[str] | None:
        if shared is None:
            return _short_cells(table, j, own, _ANY_BYTES)
        runs = (list(run) for _, run in groupby(own, source.grid.number_of))
        work = Pass.of("text", [(_short_cells, shared, j, run, _ANY_BYTES) for run in runs])
        return [cell for part in engine.run(work) for cell in part]

    return _captions(source, rows, text, cells)


def rows_to_read(job: Job, labels: Aligned, chances: Array) -> tuple[Array, Array]:
    """Rows that are drawn with their clusters' `chances`, and their labels. No data is read."""
    grid, shared = job.source.grid, job.engine.broadcast(chances)
    work = Pass("draw", len(grid), lambda i: (_drawn, shared, grid.rows(i).start, labels.piece(i)))
    rows, own = map(np.concatenate, zip(*job.engine.run(work), strict=True))
    return rows, own


def _drawn(chances: Array, start: int, piece: Any) -> tuple[Array, Array]:
    labels = unpacked(None, piece)
    rows = start + np.arange(len(labels))
    drawn = (labels >= 0) & (uniform(rows, 0) < chances[labels])
    return rows[drawn], labels[drawn]


def _captions(source: Source, rows: Array, text: str | None, cells: Cells) -> Captions:
    assert source.beside
    columns, wanted = source.beside.columns, np.unique(rows[rows >= 0]).tolist()

    def fetched(j: int | None) -> tuple[str | None, dict[int, str]]:
        if j is None or (found := cells(j, wanted)) is None:
            return None, {}
        return columns[j].name, dict(zip(wanted, found, strict=True))

    ids, texts = _id_column(source, cells), _text_column(source, text, cells)
    return Captions(*fetched(ids), *fetched(texts))


def _id_column(source: Source, cells: Cells) -> int | None:
    """The one that best tells the first rows apart, and rather not an index with no name."""
    assert source.beside
    columns, first = source.beside.columns, list(range(min(source.n, _FIRST_IDS)))
    able = [j for j in source.others if columns[j].is_id]
    if len(able) < 2:
        return next(iter(able), None)
    distinct = {j: len(set(cells(j, first) or ())) for j in able}
    return max(able, key=lambda j: (distinct[j], not _UNNAMED.fullmatch(columns[j].name)))


def _text_column(source: Source, name: str | None, cells: Cells) -> int | None:
    """The one of that `name`; else one named like prose; else the one whose text is longest."""
    assert source.beside
    columns, first = source.beside.columns, list(range(min(source.n, _FIRST_ROWS)))
    if name is not None:
        if name not in source.other_columns:
            raise InputError(
                f"{source.name} has no column {name!r} beside its features. It has: "
                f"{listing(source.other_columns)}."
            )
        return source.others[source.other_columns.index(name)]
    able = [j for j in source.others if "text" in columns[j].holds]
    able = [j for j in able if columns[j].dtype is None and not columns[j].is_id]
    able = [j for j in able if _PROSE.fullmatch(columns[j].name)] or able
    if len(able) < 2:
        return next(iter(able), None)
    # Words are counted before characters, since an address or a digest may be long too.
    starts = {j: "".join(cells(j, first) or ()) for j in able}
    return max(able, key=lambda j: (starts[j].count(" "), len(starts[j])))


def _short_cells(table: Table, j: int, rows: list[int], most_bytes: int) -> list[str] | None:
    found = table.cells_at(j, rows, most_bytes)
    shown = str if table.columns[j].is_id else _short  # rows are looked up by their ids
    return None if found is None else ["" if _missing(cell) else shown(cell) for cell in found]


def _missing(cell: Any) -> bool:
    return cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "<NA>"))


def _short(cell: Any) -> str:
    """On one line."""
    line = " ".join(str(cell)[: 8 * _CHARACTERS].split())
    return line if len(line) <= _CHARACTERS else line[: _CHARACTERS - 1] + "…"
