"""`Result.export`: the user's own rows back, with a cluster and a distance."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dslsdp.api.jobs import Output, check_apart, started
from dslsdp.api.labels import open_labels
from dslsdp.api.reading import Asked, Rows, check_fitted, open_fitted, open_weighted
from dslsdp.api.recording import labeller_of
from dslsdp.api.trees import tree_for
from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.quotas import quotas
from dslsdp.core.randomness import generator
from dslsdp.errors import InputError, StorageError
from dslsdp.location import Location
from dslsdp.passes.checks import check_job, check_shared
from dslsdp.passes.cluster_lines import ClusterLines
from dslsdp.passes.fingerprint import Evidence
from dslsdp.passes.job import Job
from dslsdp.passes.picking import Picking, Picks
from dslsdp.passes.placing import Placer
from dslsdp.passes.scratch import scratch
from dslsdp.results.record import Clustering
from dslsdp.results.replacing import replacing_folder
from dslsdp.results.store import Stored, read_stored
from dslsdp.settings import PICKS, one_of, whole_number
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source
from dslsdp.sources.tables.writing import FORMATS, PARQUET, encode, write_table
from dslsdp.views.balance import Balance

# isort: split
# These import pyarrow, whose absence the tables have explained by now.
from dslsdp.passes.exporting import Export, Exported, Finish
from dslsdp.passes.partitioning import COMPLETE, OWN_FILE, Partitioning


@dataclass(frozen=True)
class Contents:
    """The keywords of `Result.export` that say what to write."""

    predict: bool
    by_cluster: bool
    features: bool
    tree: Any
    sample: int | None
    pick: str
    seed: int
    nearest: int
    boundary: float | None
    without: Any = None

    def __post_init__(self) -> None:
        for name in ("predict", "by_cluster", "features"):
            one_of(name, getattr(self, name), (True, False))
        one_of("pick", self.pick, PICKS)
        whole_number("seed", self.seed, 0)
        whole_number("nearest", self.nearest, 1)
        if self.sample is not None:
            whole_number("sample", self.sample, 1)
        elif self.pick != "random":
            raise InputError("pick= says which rows go into a sample. Give sample= too.")
        if self.without is not None and (self.sample is None or self.predict):
            raise InputError(
                "without= leaves duplicates out of a sample of the fitted rows, so it needs "
                "sample= and no predict=True. For all the kept rows, export the duplicates."
            )
        if self.boundary is None:
            return
        if not isinstance(self.boundary, Real) or not float(self.boundary) >= 0:
            raise InputError(f"boundary must be a distance, 0 or more; got {self.boundary!r:.40}.")
        if not self.copies:
            raise InputError(
                "boundary= says which rows are copied to a second folder, so it needs "
                "by_cluster=True and nearest=2 or more. A sample has no copies."
            )

    @property
    def copies(self) -> bool:
        return self.by_cluster and self.nearest > 1 and self.sample is None

    def placer(self, model: Clustering) -> Placer:
        if self.nearest > (K := len(model.centroids)):
            raise InputError(f"nearest is {self.nearest:,}, but K is only {K:,}. Lower it.")
        boundary = math.inf if self.boundary is None else float(self.boundary)
        return Placer(labeller_of(model), int(self.nearest), boundary if self.copies else None)


def export(
    model: Clustering, data: Any, contents: Contents, asked: Asked, output: Output
) -> Balance | None:
    out, placer = Location.of(output.out, asked.storage_options), contents.placer(model)
    (check_folder if contents.by_cluster else check_file)(out, output.overwrite)
    output, asked = output.unstored, replace(asked, read_dropped=contents.features)
    if contents.predict:
        source, reading = open_weighted(model, data, asked, Rows.ANY, output)
    else:
        source, reading = open_fitted(model, data, asked, output, weighted=bool(contents.sample))
    check_apart(out, source)
    _check_sample(contents, source, source.n)
    own = model if contents.without is None else _without(model, contents.without, reading)
    labels = None if contents.predict else open_labels(own, source, output.opening(reading))
    parents = () if (tree := tree_for(model, contents.tree, output)) is None else tree.parents
    ending = "".join(out.suffixes[-1:])
    vectors = contents.by_cluster or ending in PARQUET
    lines = ClusterLines(placer, parents, compared=not model._fingerprint)
    rows = Export(source, lines, contents.features, vectors)
    with started(source, {}, reading, output, hold=False) as job, ExitStack() as exits:
        job = replace(job, scales=model.scales)
        check_job(job)
        picks, shares, balance = None, None, None
        if contents.sample:
            # Without workers of its own, a scheduler would leave every row's key in this process.
            folder = None if job.engine.backend.remote else exits.enter_context(scratch(job))
            picks, able, shares = _sample(job, contents, placer, labels, parents, folder)
            balance = Balance.of(able, shares, parents)

        def outputs(finish: Finish) -> Iterator[Any]:
            parts = rows.run(job, labels, picks, finish, not contents.by_cluster)
            parts = parts if labels is None else _checked(model, source, reading, parts)
            return (part.output for part in _complete(parts, contents.sample))

        if not contents.by_cluster:
            with out.replacing() as sink:
                write_table(sink, ending, outputs(lambda _: partial(encode, ending)))
            return balance
        with replacing_folder(out, COMPLETE) as staged, scratch(job, staged / "_scratch") as files:
            check_shared(job, staged)
            assert files
            if shares is not None:
                sizes = np.append(0, shares)
            elif contents.predict or contents.copies:
                sizes = lines.counted(job, labels)
            else:
                sizes = np.append(source.n - model.sizes.sum(), model.sizes)
            folders = Partitioning(job, sizes, rows.row_bytes, files)
            folders.write(list(outputs(folders.scatter)), staged)
            (staged / COMPLETE).write(b"")
    return balance


def _without(model: Clustering, found: Any, reading: Reading) -> Any:
    """The model's labels, with -1 for the rows that were `found` to be duplicates."""
    import dask.array as da

    if isinstance(found, str | os.PathLike):
        found = read_stored(Location.of(found, reading.storage_options))
    stored = found if isinstance(found, Stored) else getattr(found, "_stored", None)
    if not stored or stored.kind != "duplicates":
        raise InputError("without= takes what dslsdp.duplicates returned, or its out.")
    fitted, searched = model._fingerprint, Fingerprint.parse(stored.root["fingerprint"])
    if not fitted or fitted.rows != searched.rows:
        raise InputError(
            "The duplicates are of other rows than the fit's, or the fit is from version 0.4 or "
            "earlier. Make both from the same data, with the same filters and dimensions."
        )
    dropped = stored.by_row["similarity"].make() >= stored.root["settings"]["threshold"]
    return da.where(dropped, -1, model.labels)


def _sample(
    job: Job,
    contents: Contents,
    placer: Placer,
    labels: Aligned | None,
    parents: tuple[Array, ...],
    folder: Location | None,
) -> tuple[Picks, Array, Array]:
    """The rows of the sample, and how many each cluster has and gives."""
    assert contents.sample
    picking = Picking(job, placer, labels, contents.pick, contents.seed, folder)
    _check_sample(contents, job.source, int(picking.sizes.sum()))
    shares = quotas(picking.sizes, parents, contents.sample, generator(contents.seed, "quotas"))
    return picking.picks(shares), picking.sizes, shares


def _check_sample(contents: Contents, source: Source, rows: int) -> None:
    if contents.sample and contents.sample > rows:
        raise InputError(
            f"sample is {contents.sample:,}, but {source.name} has only {rows:,} rows"
            f"{' that count' * (rows < source.n)}. Ask for fewer."
        )


def check_file(file: Location, overwrite: bool, or_else: str = "pass by_cluster=True") -> None:
    if "".join(file.suffixes[-1:]) not in FORMATS:
        raise InputError(
            f"The name of {file} must say its format. End it in .parquet, .csv or .tsv, or "
            f"{or_else} for a folder."
        )
    if file.exists() and not (overwrite and file.is_file()):
        raise _exists(file)


def check_folder(folder: Location, overwrite: bool) -> None:
    if "".join(folder.suffixes[-1:]) in set(FORMATS) - set(PARQUET):
        raise InputError(f"by_cluster=True writes a folder of Parquet. Rename {folder}.")
    if folder.is_file() or not all(map(OWN_FILE.fullmatch, files := folder.files())):
        raise StorageError(
            f"{folder} exists and is not an export, so it will not be replaced. Choose another "
            "path."
        )
    if files and not overwrite:
        raise _exists(folder)


def _exists(place: Location) -> StorageError:
    return StorageError(
        f"{place} already exists. Pass overwrite=True (--overwrite), or choose another path."
    )


def _complete(parts: Iterator[Exported], sample: int | None) -> Iterator[Exported]:
    """A lost worker's rows are ranked again, which gives other keys if the data has changed."""
    lines = 0
    for part in parts:
        lines += part.lines
        yield part
    if sample and lines != sample:
        raise InputError(
            f"The sample came to {lines:,} rows and not {sample:,}, so the data changed while it "
            "was being read. Run the export again."
        )


def _checked(
    model: Clustering, source: Source, reading: Reading, parts: Iterator[Exported]
) -> Iterator[Exported]:
    found = Evidence()
    for part in parts:
        found += part.evidence
        yield part
    check_fitted(model, source, reading, found)
