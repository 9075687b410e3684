"""`Result.export`: the user's own rows back, with a cluster and a distance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.api.labels import open_labels
from dslsdp.api.shared import Output, labeller_of, open_like, started
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.passes.checks import check_job, check_shared
from dslsdp.passes.job import Job
from dslsdp.passes.lift import Request, lift
from dslsdp.passes.scratch import scratch
from dslsdp.results.record import Clustering
from dslsdp.results.replacing import replacing_folder
from dslsdp.settings import one_of
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.sources.tables.writing import FORMATS, PARQUET, encode, write_table

# isort: split
# These import pyarrow, whose absence the tables have explained by now.
from dslsdp.passes.exporting import Export, Exported
from dslsdp.passes.partitioning import COMPLETE, OWN_FILE, Partitioning


@dataclass(frozen=True)
class Contents:
    """The keywords of `Result.export` that say what to write."""

    predict: bool
    by_cluster: bool
    features: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            one_of(name, value, (True, False))


def export(
    model: Clustering, data: Any, contents: Contents, reading: Reading, output: Output
) -> None:
    out = Location.of(output.out, reading.storage_options)
    (_check_folder if contents.by_cluster else _check_file)(out, output.overwrite)
    reading, output = output.opening(reading), replace(output, out=None, overwrite=False)
    source = open_like(model, data, reading)
    if any(place.contains(out) or out.contains(place) for place in source.locations):
        raise InputError(f"{out} overlaps the input ({source.name}). Choose another path.")
    if not contents.predict and source.grid.shape != model.labels.shape:
        raise _not_fitted(source, f"it has {source.n:,} rows, and the result {model.labels.size:,}")
    labels = None if contents.predict else open_labels(model, source, reading)
    ending = "".join(out.suffixes[-1:])
    rows = Export(source, contents.features, vectors=contents.by_cluster or ending in PARQUET)
    with started(source, {}, reading, output, hold=False) as job:
        job = replace(job, scales=model.scales)
        check_job(job)

        def outputs(finish: Any) -> Iterator[Any]:
            parts = rows.run(job, labeller_of(model), labels, finish, not contents.by_cluster)
            return (p.output for p in (parts if labels is None else _checked(model, source, parts)))

        if not contents.by_cluster:
            with out.replacing() as sink:
                write_table(sink, ending, outputs(lambda _: partial(encode, ending)))
            return
        with replacing_folder(out, COMPLETE) as staged, scratch(job, staged / "_scratch") as files:
            check_shared(job, staged)
            assert files
            folders = Partitioning(job, _sizes(job, model, contents), rows.row_bytes, files)
            folders.write(list(outputs(folders.scatter)), staged)
            (staged / COMPLETE).write(b"")


def _check_file(file: Location, overwrite: bool) -> None:
    if "".join(file.suffixes[-1:]) not in FORMATS:
        raise InputError(
            f"The name of {file} must say its format. End it in .parquet, .csv or .tsv, or pass "
            "by_cluster=True for a folder."
        )
    if file.exists() and not (overwrite and file.is_file()):
        raise _exists(file)


def _check_folder(folder: Location, overwrite: bool) -> None:
    if "".join(folder.suffixes[-1:]) in set(FORMATS) - set(PARQUET):
        raise InputError(f"by_cluster=True writes a folder of Parquet. Rename {folder}.")
    if folder.is_file() or not all(map(OWN_FILE.fullmatch, files := folder.files())):
        raise StorageError(
            f"{folder} exists and is not an export by cluster, so it will not be replaced. Choose "
            "another path."
        )
    if files and not overwrite:
        raise _exists(folder)


def _exists(place: Location) -> StorageError:
    return StorageError(
        f"{place} already exists. Pass overwrite=True (--overwrite), or choose another path."
    )


def _sizes(job: Job, model: Clustering, contents: Contents) -> Any:
    """The skipped rows, and then those of each cluster. New data takes a pass to count them."""
    request = Request(labeller_of(model), keep_labels=False)
    sizes = lift(job, request).totals.sizes if contents.predict else model.sizes
    return np.append(job.source.n - sizes.sum(), sizes)


def _checked(model: Clustering, source: Source, parts: Iterator[Exported]) -> Iterator[Exported]:
    """The rows must be nearest to the centroids of their labels, and cost the result's inertia."""
    inertia, strays = 0.0, 0
    # Without refinement the rows of a sketch keep the labels that its SDP gave them.
    allowed = 0 if model.settings.get("refine", True) else 2 * model.blocks.size
    if model.offsets is not None:  # size limits may part any number of equal rows
        allowed = source.n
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
