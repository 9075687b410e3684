"""`residual_codes`, and the model that it returns."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.api.jobs import Output, open_data
from dslsdp.api.reading import Asked, Rows, as_array, as_fitted, how_read, open_like
from dslsdp.api.row_results import RowLines, RowResult, row_job
from dslsdp.api.running import of_keywords
from dslsdp.core.arrays import Array
from dslsdp.core.codebooks import Codebooks
from dslsdp.errors import InputError, OtherDataError
from dslsdp.location import Location
from dslsdp.methods.codes.encoding import encode
from dslsdp.methods.codes.training import train
from dslsdp.methods.fit.run import surveyed
from dslsdp.passes.checks import check_job
from dslsdp.passes.fingerprint import fingerprint
from dslsdp.passes.job import Job
from dslsdp.passes.round_trip import shared_scratch
from dslsdp.passes.sink import Sink
from dslsdp.passes.survey import check_distinct
from dslsdp.results.store import Stored
from dslsdp.results.workspace import digest
from dslsdp.settings import LARGEST_EXACT_K, Settings, one_of, whole_number
from dslsdp.sources.protocol import Reading

if TYPE_CHECKING:
    import dask.array as da

_WIDEST_BEAM = 64


def residual_codes(
    data: Any,
    levels: Sequence[int],
    *,
    beam: int = 1,
    balanced: bool = False,
    unique: bool = False,
    metric: str = "euclidean",
    weights: Any = None,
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
) -> "ResidualCodes":
    """Name each row by a few codes: K-means, then K-means on what is left over, and so on.

    It reads the data twice: for a sample that trains all the levels, and to encode the rows.

    Parameters
    ----------
    data : path, array or data frame
        Anything that `fit` takes, with dense rows.
    levels : sequence of int
        The number of codes at each level, from 2 to 65,536.
    beam : int, default=1
        How many prefixes go on to the next level. With 1, each code is the nearest to what was
        left, so rows that share a prefix are alike. More give less error.
    balanced : bool, default=False
        Use each level's codes about equally, by offsets that are added to the squared distances.
    unique : bool, default=False
        Add a last column that numbers the rows that share a code, from 0, in the data's order.
    metric, weights : optional
        As for `fit`.
    columns, dimensions, filters, key, missing, feature_axis, encoding, storage_options : optional
        How to read the data, as for `fit`.
    seed : int, default=0
        The same seed gives the same codes on any workers.
    out, overwrite : optional
        Where to store the model and the codes, as for `fit`. The same call resumes a stopped job.
    client, progress, device : optional
        Where to run and what to show, as for `fit`.

    Returns
    -------
    ResidualCodes
        The codebooks, each row's codes and the error.

    Examples
    --------
    >>> book = residual_codes([[0.0], [1.0], [10.0], [11.0]], [2, 2])
    >>> book.decode(book.codes).round(6).ravel().tolist()
    [0.0, 1.0, 10.0, 11.0]
    """
    output, reading = of_keywords(Output, given := locals()), of_keywords(Reading, given)
    sizes, beam = _checked_levels(levels), whole_number("beam", beam, 1)
    if beam > _WIDEST_BEAM:
        raise InputError(f"beam is {beam:,}, and the limit is {_WIDEST_BEAM}. Lower it.")
    one_of("balanced", balanced, (True, False))
    one_of("unique", unique, (True, False))
    settings, reading = Settings(max(sizes), seed=seed), output.opening(reading)
    source = open_data(data, reading)
    recorded = {"levels": sizes, "beam": beam, "balanced": bool(balanced), "unique": bool(unique)}

    def work(job: Job, root: dict[str, Any]) -> Stored:
        with shared_scratch(job) if unique else nullcontext(lambda: None) as folder:
            fit, state = surveyed(job, settings)
            check_distinct(source.name, state.findings[0].distinct, settings.K)
            book = train(job, fit, state, sizes, beam, balanced)
            return _encoded(job, book, root, folder(), state.findings[0].fingerprint)

    recorded |= {"seed": settings.seed} | how_read(source, reading)
    return ResidualCodes(row_job("codes", source, recorded, reading, output, work))


def _checked_levels(levels: Any) -> list[int]:
    if np.asarray(levels, object).ndim != 1 or not len(levels):
        raise InputError(f"levels must be a list such as [256, 256, 256]; got {levels!r:.40}.")
    sizes = [whole_number("Each of levels", size, 2) for size in levels]
    if max(sizes) > LARGEST_EXACT_K:
        raise InputError(f"A level has at most {LARGEST_EXACT_K:,} codes. Use more levels.")
    return sizes


def _encoded(
    job: Job, book: Codebooks, root: dict[str, Any], scratch: Location | None, surveyed: Any
) -> Stored:
    sink = Sink.of(job, codes=(len(book.levels) + bool(scratch),))
    found = encode(job, book, sink, scratch)
    if job.workspace and found.fingerprint != surveyed:
        raise OtherDataError(f"{job.source.name} has changed since it was first read.")
    rows, unused = int(found.counts[: len(book.levels[0])].sum()), np.sum(found.counts == 0)
    warning = (
        f"{unused:,} codes are unused, since the levels before them leave too few distinct "
        "residuals. Choose fewer or smaller levels."
    )
    root = root | {"fingerprint": str(found.fingerprint), "passes": job.passes, "valid": rows}
    root["errors"] = (found.costs / (found.weight or 1)).tolist()
    root["colliding"] = found.colliding(rows or 1)
    root["warnings"] = [warning] * bool(unused and "model" not in root["settings"])
    arrays = {"codebooks": np.vstack(book.levels), "code_offsets": np.concatenate(book.offsets)}
    return sink.closed(job, root, arrays | {"code_counts": found.counts}, found.by_row)


class ResidualCodes(RowResult):
    """Codebooks and the codes of some rows, as `residual_codes` and `load` return them.

    Attributes
    ----------
    codebooks : list of ndarray
        For each level, its codewords. A row is about the sum of one from each.
    offsets, counts : list of ndarray
        For each level, what is added to each codeword's squared distances, and its number of rows.
    codes : dask.array.Array of int32
        A column for each level, and one more with `unique`. A skipped row has -1.
    errors : list of float
        The mean squared error after each level. `error` is the last.
    colliding : float
        About what share of the rows have the same code at every level as another row.
    settings, source, passes, warnings
        As for `Result`.

    Examples
    --------
    >>> residual_codes([[0.0], [1.0], [10.0], [11.0]], [2, 2]).errors[0]
    0.25
    """

    _KIND, _PLAIN = "codes", ("errors", "colliding", "counts")

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        ends = np.cumsum(self.settings["levels"])[:-1]
        self.codebooks = np.split(stored.arrays["codebooks"], ends)
        self.offsets = np.split(stored.arrays["code_offsets"], ends)
        self.counts = np.split(stored.arrays["code_counts"], ends)
        self.errors: list[float] = stored.root["errors"]
        self.error, self.colliding = self.errors[-1], float(stored.root["colliding"])

    @property
    def codes(self) -> "da.Array":
        return self._by_row("codes")

    def encode(
        self,
        data: Any,
        *,
        filters: Any = None,
        key: str | None = None,
        missing: str | None = None,
        feature_axis: int | str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
        device: str | None = None,
    ) -> "da.Array":
        """Give other rows their codes.

        Parameters
        ----------
        data : path, array or data frame
            Anything that `fit` takes, with the columns that the model was trained on.
        filters, key, missing, feature_axis, encoding, storage_options : optional
            How to read the data, as for `Result.predict`.
        out, overwrite, client, progress, device : optional
            Where to store these codes with the model, where to run and what to show, as for `fit`.

        Returns
        -------
        dask.array.Array
            A column for each level, and never the one that `unique` adds.

        Examples
        --------
        >>> book = residual_codes([[0.0], [1.0], [10.0], [11.0]], [2, 2])
        >>> book.decode(book.encode([[12.0]])).tolist()
        [[11.0]]
        """
        return self._encoded(data, locals()).codes

    def _encoded(self, data: Any, given: Mapping[str, Any]) -> "ResidualCodes":
        output, asked = of_keywords(Output, given), of_keywords(Asked, given)
        output.check_spares(self._stored.location)
        source = open_like(self, data, reading := as_fitted(self, data, asked, Rows.ANY), output)
        book = Codebooks(self.codebooks, self.offsets, self.settings["beam"])
        recorded = self.settings | how_read(source, reading) | {"unique": False}
        recorded["model"] = digest(*self.codebooks, *self.offsets)

        def work(job: Job, root: dict[str, Any]) -> Stored:
            check_job(job)
            if job.workspace:
                job.workspace.begin(rows := fingerprint(job))
            return _encoded(job, book, root, None, job.workspace and rows)

        return ResidualCodes(row_job("codes", source, recorded, reading, output, work))

    def decode(self, codes: Any) -> Array:
        """Give the rows that some codes stand for.

        Parameters
        ----------
        codes : array-like of int
            A column for each level, or for the first few. That of `unique` is passed over.

        Returns
        -------
        ndarray
            The sums of the codewords, and NaN for a skipped row.

        Examples
        --------
        >>> book = residual_codes([[0.0], [1.0], [10.0], [11.0]], [2, 2])
        >>> book.decode(book.codes[:1, :1]).tolist()
        [[0.5]]
        """
        given, sizes = np.atleast_1d(as_array(codes)), np.array(self.settings["levels"])
        used = given[..., : len(sizes)]
        most = len(sizes) + self.settings["unique"]
        fits = given.dtype.kind in "iu" and 0 < given.shape[-1] <= most
        if not fits or (used < -1).any() or (used >= sizes[: used.shape[-1]]).any():
            raise InputError(
                f"codes must be whole numbers below {sizes.tolist()}, a column for each level."
            )
        rows = sum(self.codebooks[level][used[..., level]] for level in range(used.shape[-1]))
        return np.where((used < 0).any(axis=-1, keepdims=True), np.nan, rows)

    def export(
        self,
        out: str | os.PathLike[str],
        data: Any,
        *,
        filters: Any = None,
        key: str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        """Write the data's ids and other columns, with `code_1`, `code_2` and so on.

        Parameters
        ----------
        out : path
            A .parquet, .csv or .tsv file. With no ending it is a folder of Parquet, which the
            workers write.
        data : path, array or data frame
            The rows that were encoded. Any others are refused.
        filters, key, encoding, storage_options : optional
            How to read the data. By default it is read as the job read it.
        overwrite, client, progress : optional
            As for `Result.export`.

        Examples
        --------
        >>> import pandas, tempfile
        >>> rows = [[0.0], [1.0], [10.0], [11.0]]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     residual_codes(rows, [2, 2]).export(f"{folder}/ids.csv", rows)
        ...     list(pandas.read_csv(f"{folder}/ids.csv"))
        ['row', 'code_1', 'code_2']
        """
        output, asked = of_keywords(Output, given := locals()), of_keywords(Asked, given)
        levels = range((codes := self.codes).shape[-1])
        names, columns = [f"code_{i + 1}" for i in levels], [codes[..., i] for i in levels]
        self._export(data, asked, output, RowLines(names, _as_they_are), columns)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        facts, rows = [("data", self.source)], self._stored.root["valid"]
        for level, (error, counts) in enumerate(zip(self.errors, self.counts, strict=True), 1):
            least, most = (own / max(counts.mean(), 1e-9) for own in (counts.min(), counts.max()))
            use = f"{len(counts):,} codes, each with {least:.2f} to {most:.2f} of an even share"
            facts.append((f"level {level}", f"error {error:.4g}; {use}"))
        told = ", which the last column tells apart" * self.settings["unique"]
        facts.append(("collide", f"about {self.colliding:.1%} of the rows share their codes{told}"))
        return f"Residual codes of {rows:,} rows x {self._p:,} columns", facts


def _as_they_are(_: Array, *columns: Array) -> tuple[None, list[Any]]:
    return None, list(columns)
