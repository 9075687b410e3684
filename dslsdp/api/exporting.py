"""`Result.export`: the user's own rows back, with a cluster and a distance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dslsdp.api.labels import open_labels
from dslsdp.api.shared import Output, open_like, started
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.passes.assignments import Assigned, assignments
from dslsdp.passes.checks import check_job
from dslsdp.results.record import Clustering
from dslsdp.settings import one_of
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.sources.tables.writing import FORMATS, settled_cells, write_table

_OURS = ("cluster", "distance")
_RUN_ROWS = 2**17


def export(model: Clustering, data: Any, predict: bool, reading: Reading, output: Output) -> None:
    one_of("predict", predict, (True, False))
    file = Location.of(output.out, reading.storage_options)
    if (ending := "".join(file.suffixes[-1:])) not in FORMATS:
        raise InputError(
            f"The name of {file} must say its format. End it in .parquet, .csv or .tsv."
        )
    if file.exists() and not (output.overwrite and file.is_file()):
        raise StorageError(
            f"{file} already exists. Pass overwrite=True (--overwrite), or choose another path."
        )
    reading, output = output.opening(reading), replace(output, out=None, overwrite=False)
    source = open_like(model, data, reading)
    if any(place.contains(file) for place in source.locations):
        raise InputError(f"{file} overlaps the input ({source.name}). Choose another path.")
    if not predict and source.grid.shape != model.labels.shape:
        raise _not_fitted(source, f"it has {source.n:,} rows, and the result {model.labels.size:,}")
    labels = None if predict else open_labels(model, source, reading)
    with started(source, {}, reading, output, hold=False) as job, file.replacing() as sink:
        check_job(job)
        parts = assignments(replace(job, scales=model.scales), model._posed, labels)
        runs = _runs(source, parts if predict else _checked(model, source, parts))
        write_table(sink, ending, _names(source), runs)


def _checked(model: Clustering, source: Source, parts: Iterator[Assigned]) -> Iterator[Assigned]:
    """The rows must be nearest to the centroids of their labels, and cost the result's inertia."""
    inertia, strays = 0.0, 0
    # Without refinement the rows of a sketch keep the labels that its SDP gave them.
    allowed = 0 if model.settings.get("refine", True) else 2 * model.blocks.size
    for part in parts:
        inertia, strays = inertia + part.inertia, strays + part.strays
        if strays > allowed:
            raise _not_fitted(source, "its rows do not lie in the clusters of the result's labels")
        yield part
    rounding = 1e-20 * source.n * float(np.square(model._posed).max())
    if not model.settings.get("weights") and not math.isclose(
        inertia, model.inertia, rel_tol=1e-7, abs_tol=rounding
    ):
        raise _not_fitted(
            source, f"its inertia is {inertia:.9g}, and the result's {model.inertia:.9g}"
        )


def _not_fitted(source: Source, why: str) -> InputError:
    return InputError(
        f"{source.name} is not the data that was fitted: {why}. To give its rows their nearest "
        "centroids, pass predict=True (--predict)."
    )


def _places(source: Source) -> tuple[str, ...]:
    """The columns that say where a row is, for a source that has nothing else to name it by."""
    if len(source.grid.shape) > 1:
        return source.dimensions or tuple(f"axis_{a}" for a in range(len(source.grid.shape)))
    return () if source.other_columns else ("row",)


def _names(source: Source) -> list[str]:
    names: list[str] = []
    for name in (*_places(source), *source.other_columns):
        while name in (*_OURS, *names):
            name += "_source"
        names.append(name)
    return [*names, *_OURS]


def _runs(source: Source, parts: Iterator[Assigned]) -> Iterator[list[Any]]:
    first, table = 0, source.beside
    cells = settled_cells(table, source.others, _RUN_ROWS) if table else None
    for part in parts:
        for start in range(0, len(part.labels), _RUN_ROWS):
            own = slice(start, min(start + _RUN_ROWS, len(part.labels)))
            rows = slice(first + own.start, first + own.stop)
            places = np.unravel_index(np.arange(rows.start, rows.stop), source.grid.shape)
            others = cells(rows) if cells else part.spare[own].T
            yield [*places[: len(_places(source))], *others, part.labels[own], part.distances[own]]
        first += len(part.labels)
