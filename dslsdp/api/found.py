"""What `duplicates` returns and `load` reads back."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.api.jobs import Output
from dslsdp.api.reading import Asked
from dslsdp.api.row_results import RowLines, RowResult
from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.settings import one_of, whole_number
from dslsdp.views.duplicates import dropped_at, summary

if TYPE_CHECKING:
    import dask.array as da


class Duplicates(RowResult):
    """The near-duplicates of a collection, as `duplicates` and `load` return them.

    Attributes
    ----------
    threshold : float
        A row whose `similarity` is at least this is dropped.
    similarity : dask.array.Array of float32
        Each row's greatest cosine with a row that outranks it, or NaN if none was found at the
        job's threshold or above.
    duplicate_of : dask.array.Array of int64
        The number of that row, or -1. The rows of `against` are numbered on from the data's.
    dropped : int
        How many rows are dropped.
    curve : dict
        For the threshold and each hundredth above it, how many rows that would drop.
    recall, recall_error : float
        The share of the duplicates that were found, at the job's threshold, among a few thousand
        rows that were compared with all the others. The true share is within the error of it, with
        99% confidence.
    settings, source, passes, warnings
        As for `Result`.

    Examples
    --------
    >>> import dslsdp
    >>> found = dslsdp.duplicates([[1.0, 0.0], [0.0, 1.0], [2.0, 0.1]])
    >>> found.dropped, found.duplicate_of.compute().tolist()
    (1, [-1, -1, 0])
    """

    _KIND, _PLAIN = "duplicates", ("threshold", "dropped", "curve", "recall", "recall_error")

    @property
    def threshold(self) -> float:
        return float(self.settings["threshold"])

    @property
    def similarity(self) -> "da.Array":
        return self._by_row("similarity")

    @property
    def duplicate_of(self) -> "da.Array":
        return self._by_row("duplicate_of")

    @property
    def curve(self) -> dict[float, int]:
        steps = zip(*self._stored.root["curve"], strict=True)
        return {step: count for step, count in steps if step >= self.threshold}

    @property
    def dropped(self) -> int:
        return dropped_at(self._stored, self.threshold)

    @property
    def recall(self) -> float:
        return float(self._stored.root["recall"][0])

    @property
    def recall_error(self) -> float:
        return float(self._stored.root["recall"][1])

    def at(self, threshold: float | None) -> "Duplicates":
        """Give the same duplicates at a higher threshold, with no further work.

        Parameters
        ----------
        threshold : float or None
            From the job's own up to 1. With None, it stays.

        Returns
        -------
        Duplicates
            For `export`, or for the `without` of `Result.export`.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.duplicates([[1.0, 0.0], [1.0, 0.4]]).at(0.95).dropped
        0
        """
        threshold, root = self.threshold if threshold is None else threshold, self._stored.root
        if not isinstance(threshold, Real) or not (least := root["curve"][0][0]) <= threshold <= 1:
            raise InputError(
                f"threshold must be from {root['curve'][0][0]}, which the job searched down to, up "
                f"to 1; got {threshold!r:.40}. For a lower one, run the job again."
            )
        settings = self.settings | {"threshold": max(float(threshold), least)}
        return Duplicates(replace(self._stored, root=root | {"settings": settings}))

    def examples(self, threshold: float | None = None, count: int = 5) -> list[dict[str, Any]]:
        """Give pairs that a threshold would only just count as duplicates, with their text.

        Parameters
        ----------
        threshold : float, optional
            By default, the job's.
        count : int, default=5
            The most pairs. The job kept five at random for each step of the `curve`.

        Returns
        -------
        list of dict
            Each has a `similarity`; the `row` that is dropped, with its `id` and `text` or None;
            the `reason`; and the row that it is a `duplicate_of`, with `other_id` and `other_text`.

        Examples
        --------
        >>> import dslsdp
        >>> [pair["row"] for pair in dslsdp.duplicates([[1.0, 0.0], [2.0, 0.0]]).examples(0.95)]
        [1]
        """
        least = np.float32(self.at(threshold).threshold)
        count = whole_number("count", count, 0)
        pairs = json.loads(self._stored.arrays["examples"].tobytes())
        return [pair for pair in pairs if pair["similarity"] >= least][:count]

    def export(
        self,
        out: str | os.PathLike[str],
        data: Any,
        threshold: float | None = None,
        *,
        kept: bool = False,
        filters: Any = None,
        key: str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        """Write the data's ids and other columns, and whether each row is kept.

        The columns `keep`, `reason`, `duplicate_of` and `similarity` follow the data's own. The
        reason is "duplicate", "against" or "skipped", and `duplicate_of` is a row's number in the
        data or in `against`.

        Parameters
        ----------
        out : path
            A .parquet, .csv or .tsv file. With no ending it is a folder of Parquet, which the
            workers write.
        data : path, array or data frame
            The rows that were searched. Any others are refused.
        threshold : float, optional
            By default, the job's. It may be higher.
        kept : bool, default=False
            Write only the rows that are kept, with all their own columns and vectors.
        filters, key, encoding, storage_options : optional
            How to read the data. By default it is read as the job read it.
        overwrite : bool, default=False
            Replace an earlier export at `out`.
        client, progress : optional
            Where to run and what to show, as for `fit`.

        Examples
        --------
        >>> import dslsdp, pandas, tempfile
        >>> rows = [[1.0, 0.0], [2.0, 0.0]]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dslsdp.duplicates(rows).export(f"{folder}/rows.csv", rows)
        ...     pandas.read_csv(f"{folder}/rows.csv").keep.tolist()
        [True, False]
        """
        one_of("kept", kept, (True, False))
        n, names = self.similarity.size, ["keep", "reason", "duplicate_of", "similarity"]
        columns = partial(_columns, self.at(threshold).threshold, n, kept)
        self._export(
            data,
            Asked(key, None, None, storage_options, filters, encoding=encoding),
            Output(out, overwrite, client, progress),
            RowLines([] if kept else names, columns, features=kept),
            [self.similarity, self.duplicate_of],
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return summary(self._stored)


def _columns(
    threshold: float, n: int, only_kept: bool, valid: Array, similarity: Array, partner: Array
) -> tuple[Array | None, list[Any]]:
    import pyarrow as pa

    dropped = similarity >= np.float32(threshold)
    if only_kept:
        return np.flatnonzero(valid & ~dropped), []
    reasons = np.select([~valid, partner >= n], ["skipped", "against"], "duplicate")
    return None, [
        keep := valid & ~dropped,
        pa.array(reasons, pa.string(), mask=keep),
        pa.array(np.where(partner >= n, partner - n, partner), mask=~dropped),
        pa.array(similarity, mask=~dropped),
    ]
