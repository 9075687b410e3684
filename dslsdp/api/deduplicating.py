"""`duplicates`: check the arguments, open both sets of rows, and run the job or price it."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from dslsdp.api.found import Duplicates
from dslsdp.api.jobs import Output, check_apart, open_data, started
from dslsdp.api.labels import as_result
from dslsdp.api.planning import noting_filters
from dslsdp.api.reading import as_array, how_read
from dslsdp.api.row_results import row_job
from dslsdp.api.running import of_keywords
from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.location import Location
from dslsdp.methods.duplicates.finding import (
    PRICED_VISITS,
    Wanted,
    captioned,
    cluster_count,
    find,
    planned,
)
from dslsdp.methods.duplicates.probing import Side
from dslsdp.methods.fit.price import Price
from dslsdp.methods.fit.pricing import Hardware, price
from dslsdp.passes.checks import check_job
from dslsdp.passes.fingerprint import fingerprint
from dslsdp.passes.job import Job
from dslsdp.results.record import Clustering
from dslsdp.results.store import Stored
from dslsdp.results.workspace import digest
from dslsdp.settings import Settings, whole_number
from dslsdp.sources.keys import open_keys
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source


def duplicates(
    data: Any,
    threshold: float = 0.9,
    *,
    keep: Any = None,
    against: Any = None,
    recall: float = 0.99,
    clusters: Any = None,
    columns: Sequence[str] | None = None,
    dimensions: int | None = None,
    filters: Any = None,
    key: str | None = None,
    missing: str = "raise",
    feature_axis: int | str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: bool | None = None,
    device: str | None = None,
) -> Duplicates:
    """Find the rows of `data` that are near-duplicates of others, by their cosine.

    It reads the vectors three times, and shuffles them through scratch files.

    Parameters
    ----------
    data : path, array or data frame
        Anything that `fit` takes, with dense rows.
    threshold : float, default=0.9
        The least cosine of a duplicate. One run serves every higher threshold too.
    keep : str or array-like, optional
        A column of numbers or dates, or a value for each row. Of two duplicates, the one with the
        higher value is kept. Ties go to the earlier row, and a missing value is the lowest.
    against : path, array or data frame, optional
        Other rows, such as an evaluation set, which always win and are never dropped. They are read
        as the data is, but with no filters.
    recall : float, default=0.99
        The share of the duplicates to find. Each row visits as many clusters as that takes.
    clusters : int, Result or path, optional
        How many clusters to search in, or a fit whose centroids to use. By default there is one for
        each 256 rows.
    columns, dimensions, filters, key, missing, feature_axis, encoding, storage_options : optional
        How to read the data, as for `fit`.
    seed : int, default=0
        The same seed gives the same answer on any workers.
    out, overwrite : optional
        Where to store the answer, as for `fit`. The same call resumes a job that was stopped.
    client, progress, device : optional
        Where to run and what to show, as for `fit`.

    Returns
    -------
    Duplicates
        Each row's most similar row of a higher rank, the measured recall, and examples.

    Examples
    --------
    >>> found = duplicates([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]], keep=[1, 2, 3])
    >>> found.duplicate_of.compute().tolist()
    [2, -1, -1]
    """
    asked = _Asked.of(locals())
    source, other, reading, output = asked.source, asked.against, asked.reading, asked.output
    recorded = asdict(asked.wanted) | how_read(source, reading) | {"K": asked.settings.K}
    recorded["keep"] = keep if isinstance(keep, str) or keep is None else "value"
    recorded["clusters"] = None if asked.centroids is None else digest(asked.centroids)
    recorded["against"] = None
    if other:
        with _blaming_against(), started(other, {}, reading, output.unstored, hold=False) as job:
            check_job(job)
            recorded["against"] = {"source": other.name, "fingerprint": str(fingerprint(job))}

    def work(job: Job, root: dict[str, Any]) -> Stored:
        sides = [Side(job, asked.keys)]
        sides += [Side(Job(other, job.engine), None, source.n)] if other else []
        return find(sides, asked.wanted, asked.settings, asked.centroids, root)

    def same_text(stored: Stored) -> bool:
        examples = json.loads(stored.arrays["examples"].tobytes())
        return captioned(examples, source, other) == examples

    return Duplicates(
        row_job("duplicates", source, recorded, reading, output, work, asked.keys, same_text)
    )


def price_of(given: Mapping[str, Any], hardware: Hardware) -> Price:
    """From all the arguments of `duplicates`, by name."""
    asked = _Asked.of(given, only_priced=True)
    others = asked.against.n if asked.against else 0
    with started(asked.source, {}, asked.reading, asked.output.unstored) as job:
        found = price(job, asked.settings, None, hardware, lambda budget: planned(budget, others))
    found = noting_filters(found, asked.source)
    note = (
        f"This is for {PRICED_VISITS} clusters visited by each row. A low threshold can need more."
    )
    return replace(found, notes=(*found.notes, note), command="duplicates")


@dataclass(frozen=True)
class _Asked:
    """The arguments, checked and opened. The `settings` are those of the clustering."""

    wanted: Wanted
    reading: Reading
    output: Output
    source: Source
    against: Source | None
    keys: Aligned | None
    settings: Settings
    centroids: Array | None

    @classmethod
    def of(cls, given: Mapping[str, Any], only_priced: bool = False) -> "_Asked":
        wanted, output = of_keywords(Wanted, given), of_keywords(Output, given)
        reading = of_keywords(Reading, given, metric="cosine", only_priced=only_priced)
        source = open_data(given["data"], reading := output.opening(reading))
        against = (
            None if given["against"] is None else _open_other(given["against"], source, reading)
        )
        if output.out is not None and against:
            check_apart(Location.of(output.out, reading.storage_options), against)
        keep = as_array(given["keep"]) if isinstance(given["keep"], list | tuple) else given["keep"]
        keys = None if keep is None else open_keys(source, keep)
        K, centroids = _clusters(given["clusters"], source, against, reading, output)
        settings = Settings(K, effort="quick", seed=wanted.seed)
        return cls(wanted, reading, output, source, against, keys, settings, centroids)


@contextmanager
def _blaming_against() -> Iterator[None]:
    """An error that names only a row, or "The array", would be taken to be about the data."""
    try:
        yield
    except InputError as error:
        error.args = (f"against cannot be used. {error}",)
        raise


def _open_other(data: Any, source: Source, reading: Reading) -> Source:
    """Named features are matched by name, and one column of vectors may have any name."""
    names, key = source.columns or reading.columns, reading.key
    own = replace(reading, filters=None, columns=names, fitted=True, key=None, fitted_key=key)
    with _blaming_against():
        other = open_data(data, own)
    if other.p != source.p or other.layout.sparse:
        raise InputError(
            f"against has {other.p:,} columns, and the data {source.p:,}. Give dense vectors "
            "from the same model."
        )
    return other


def _clusters(
    given: Any, source: Source, against: Source | None, reading: Reading, output: Output
) -> tuple[int, Array | None]:
    """How many to fit, or else the centroids to use."""
    if given is None:
        return cluster_count(source.n, against.n if against else 0), None
    if isinstance(given, Integral):
        return whole_number("clusters", given, 1), None
    model = as_result(given, reading)
    if not isinstance(model, Clustering) or model._p != source.p:
        raise InputError(f"clusters must be a number, or a fit of rows with {source.p:,} columns.")
    output.check_spares(model._stored_at)
    # Rows of unit length are not where those of another metric were, but they lie that way.
    lengths = np.linalg.norm(model.centroids, axis=1, keepdims=True)
    as_fitted = model.settings.get("metric") == "cosine"
    return 1, model.centroids if as_fitted else model.centroids / np.maximum(lengths, 1e-300)
