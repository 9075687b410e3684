"""What `fit` returns and `load` reads back."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.api.examples import examples, keywords, profile_of
from dslsdp.api.jobs import Output
from dslsdp.api.pickling import plain_state, restored
from dslsdp.api.predicting import labels_for
from dslsdp.api.reading import Asked
from dslsdp.core.arrays import Array
from dslsdp.location import Location
from dslsdp.results.record import Clustering
from dslsdp.results.store import as_clustering, read_stored
from dslsdp.results.tree import Tree
from dslsdp.results.tree_store import place_for_tree, save_tree
from dslsdp.settings import one_of, whole_number
from dslsdp.views.changes import Changes, changes_of
from dslsdp.views.summary import as_html, as_text

if TYPE_CHECKING:
    import dask.array as da
    from matplotlib.figure import Figure

    from dslsdp.api.coding import ResidualCodes
    from dslsdp.api.found import Duplicates
    from dslsdp.views.balance import Balance
    from dslsdp.views.drift import Drift


class Result(Clustering):
    """A clustering, as `fit` and `load` return it.

    Attributes
    ----------
    labels : dask.array.Array of int32
        The cluster of each row, or -1 for a skipped row. For an image it has the image's shape.
        ``numpy.asarray(result.labels)`` brings it into memory.
    centroids : ndarray of shape (K, p)
        The centroids, in the data's units.
    sizes : ndarray of shape (K,)
        The rows in each cluster.
    inertia : float
        The sum of squared distances from the rows to their centroids, with any weights, metric and
        scales applied.
    typical_rows : ndarray of shape (K, 3)
        For each cluster, the numbers of the three rows nearest to its centroid, or -1. Rows of
        weight 0 are passed over.
    offsets : ndarray of shape (K,) or None
        With size limits, a row goes to the cluster whose squared distance plus offset is least.
    blocks : BlockCounts
        How many SDPs were solved, proved exact and left unconverged.
    passes : int or None
        How many times the data was read, to the nearest whole number. Chunks that came from the
        cache do not count, nor do a stopped job's reads. It is None in an older result.
    exact_share : float or None
        If rows were routed by `probes`, the share of a sample of them whose label is that of the
        nearest centroid. It is None if every row was compared with every centroid.
    settings : dict
        The arguments that decided the answer.
    source : str
        The name of the data, without credentials.
    columns : tuple of str or None
        The names of the features, if the data had any.
    other_columns : tuple of str
        The columns that were not features, such as ids, which `export` writes.
    scales : ndarray of shape (p,) or None
        With ``scale="standard"``, what each column is multiplied by.
    warnings : tuple of str
        What the fit warned of.
    changes : Changes or None
        After an `update`, what it did to each cluster.
    certificate : Certificate or None
        What ``certify(data, result)`` found, once that has been run.

    Examples
    --------
    >>> import dslsdp
    >>> dslsdp.fit([[0.0], [1.0], [2.0], [10.0]], 2).sizes.tolist()
    [3, 1]
    """

    def predict(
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
        """Give each row of `data` its nearest centroid.

        With size limits the `offsets` count too, so new rows fall in about the same shares. It
        takes no weights, so after a fit with uneven ones it does not repeat all the `labels`.

        Parameters
        ----------
        data : path, array or data frame
            Anything that `fit` takes, with the columns of the fit.
        filters : list or pyarrow.compute.Expression, optional
            Label only the rows that match, as for `fit`. Those of the fit are not repeated.
        key, missing, feature_axis, encoding, storage_options : optional
            How to read the data, as for `fit`. By default `key` and `missing` are the fit's.
        out : path, optional
            Where to store the labels, as a result.
        overwrite : bool, default=False
            Replace an earlier result at `out`.
        client, progress, device : optional
            Where to run and what to show, as for `fit`.

        Returns
        -------
        dask.array.Array
            One label for each row, like `labels`.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.fit([[0.0], [1.0], [10.0]], 2).predict([[8.0]]).compute().tolist()
        [1]
        """
        asked = Asked(key, missing, feature_axis, storage_options, filters, encoding=encoding)
        return labels_for(self, data, asked, Output(out, overwrite, client, progress, device))

    def update(
        self,
        new: Any,
        *,
        add: int = 0,
        effort: str = "normal",
        max_passes: int | None = None,
        seconds: float | None = None,
        seed: int = 0,
        weights: Any = None,
        old: Any = None,
        old_weights: Any = None,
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
    ) -> "Result":
        """Take in the rows of `new` without reading the old ones, and keep the cluster numbers.

        The metric, scales and columns stay too. This result and its store are left as they are.

        Parameters
        ----------
        new : path, array or data frame
            Rows that this result has not seen: anything that `fit` takes, with its columns.
        add : int, default=0
            How many clusters to add. They are numbered after the old ones.
        effort, max_passes, seconds, seed : optional
            How much work to do, as for `fit`.
        weights, old, old_weights : optional
            As for `drift`.
        filters : list or pyarrow.compute.Expression, optional
            Which rows count. By default the fit's filters hold, and with ``[]`` none do.
        key, missing, feature_axis, encoding, storage_options : optional
            How to read the data, as for `fit`. By default `key` and `missing` are the fit's.
        out, overwrite, client, progress, device : optional
            Where to store the new result, where to run and what to show, as for `fit`.

        Returns
        -------
        Result
            Its labels, sizes and inertia are those of `new`. Its centroids and its `changes` are
            those of all the rows so far, and it can be updated in turn.

        Examples
        --------
        >>> import dslsdp
        >>> result = dslsdp.fit([[0.0], [2.0], [10.0], [12.0]], 2)
        >>> later = result.update([[-50.0], [4.0]], add=1)
        >>> later.labels.compute().tolist(), later.centroids.tolist()
        ([2, 0], [[2.0], [11.0], [-50.0]])
        """
        from dslsdp.api.updating import OldRows, update, update_settings

        settings = update_settings(
            self, add, effort=effort, max_passes=max_passes, seconds=seconds, seed=seed
        )
        asked = Asked(key, missing, feature_axis, storage_options, filters, weights, encoding)
        output = Output(out, overwrite, client, progress, device)
        return Result(**vars(update(self, new, OldRows(old, old_weights), settings, asked, output)))

    @property
    def changes(self) -> Changes | None:
        """What the last `update` did to each cluster, or None if there has been none."""
        return changes_of(self)

    def drift(
        self,
        data: Any,
        *,
        weights: Any = None,
        old: Any = None,
        old_weights: Any = None,
        filters: Any = None,
        key: str | None = None,
        missing: str | None = None,
        feature_axis: int | str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> "Drift":
        """Say whether the rows of `data` are like those that this result has seen.

        It reads `data` once, and changes nothing.

        Parameters
        ----------
        data : path, array or data frame
            Anything that `fit` takes, with the columns of the fit.
        weights : array-like, path or str, optional
            How much each row counts. By default, the column that weighted the fit.
        old, old_weights : optional
            The rows that the result has seen, and their weights. A result of version 0.3 or earlier
            lacks some statistics, and these are read once to find them.
        filters : list or pyarrow.compute.Expression, optional
            Which rows count. By default the fit's filters hold, and with ``[]`` none do.
        key, missing, feature_axis, encoding, storage_options : optional
            How to read the data, as for `fit`. By default `key` and `missing` are the fit's.
        client, progress : optional
            Where to run and what to show, as for `fit`.

        Returns
        -------
        Drift
            A verdict, the rows that fit nowhere, and a table with a row for each cluster.

        Examples
        --------
        >>> import dslsdp
        >>> result = dslsdp.fit([[0.0], [1.0], [10.0], [11.0]], 2)
        >>> result.drift([[0.5], [10.0], [90.0]]).farthest.tolist()
        [2]
        """
        from dslsdp.api.updating import OldRows, drift

        asked = Asked(key, missing, feature_axis, storage_options, filters, weights, encoding)
        output = Output(client=client, progress=progress)
        return drift(self, data, OldRows(old, old_weights), asked, output)

    @property
    def typical_rows(self) -> Array:
        """For each cluster, the numbers of the three rows nearest to its centroid, or -1."""
        return profile_of(self).typical

    def examples(
        self,
        clusters: int | Sequence[int] | None = None,
        data: Any = None,
        *,
        text: str | None = None,
        filters: Any = None,
        weights: Any = None,
        key: str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> list[dict[str, Any]]:
        """Give the three most typical rows of each cluster and its three farthest, with their text.

        Parameters
        ----------
        clusters : int or sequence of int, optional
            By default, all of them.
        data : path or data frame, optional
            What was fitted, to fetch ids and text from. It is read once, to check that. Without it,
            rows have those that the fit kept: in a large table, of the 256 largest clusters at
            most.
        text : str, optional
            The column of `data` to show. By default, one named like "text" or "caption", or else
            the one with the most words.
        filters, weights : optional
            Those of the fit, which are asked for if the result cannot repeat them.
        key, encoding, storage_options, client, progress : optional
            How to read the data, where to run and what to show, as for `fit`.

        Returns
        -------
        list of dict
            Each has a `cluster`, a `kind` that is "typical" or "far", the number of the `row`, and
            its `id` and `text` or None. `pandas.DataFrame` makes a table of them.

        Examples
        --------
        >>> import dslsdp, pandas
        >>> pets = pandas.DataFrame({"name": ["mouse", "rat", "horse"], "kg": [0.02, 0.3, 500]})
        >>> dslsdp.fit(pets, 2).examples(1)
        [{'cluster': 1, 'kind': 'typical', 'row': 2, 'id': None, 'text': 'horse'}]
        """
        asked = Asked(key, None, None, storage_options, filters, weights, encoding)
        output = Output(client=client, progress=progress)
        return examples(self, clusters, data, text, asked, output)

    def keywords(
        self,
        data: Any,
        count: int = 5,
        *,
        text: str | None = None,
        filters: Any = None,
        weights: Any = None,
        key: str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> list[list[str]]:
        """Give the words that set each cluster apart, by class-based TF-IDF on a sample.

        English stop words are left out, and words must be parted by spaces or punctuation.

        Parameters
        ----------
        data : path or data frame
            What was fitted, with a column of text. It is read once, to check that.
        count : int, default=5
            The most words for a cluster.
        text, filters, weights, key, encoding, storage_options, client, progress : optional
            As for `examples`.

        Returns
        -------
        list of list of str
            Each cluster's words, the most telling first.

        Examples
        --------
        >>> import dslsdp, pandas
        >>> text = ["a red fox", "the fox", "a blue whale", "the whale"]
        >>> pets = pandas.DataFrame({"text": text, "kg": [5, 6, 9e4, 1e5]})
        >>> dslsdp.fit(pets, 2).keywords(pets, 1)
        [['fox'], ['whale']]
        """
        asked = Asked(key, None, None, storage_options, filters, weights, encoding)
        output, every = Output(client=client, progress=progress), np.arange(len(self.sizes))
        return keywords(self, every, whole_number("count", count, 1), data, text, asked, output)[0]

    def tree(
        self,
        levels: Sequence[int] | None = None,
        *,
        resamples: int = 10,
        effort: str = "quick",
        seed: int = 0,
        save: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> Tree:
        """Cluster the centroids again at each of `levels`, so that they spread out evenly.

        It reads no data. Rows of unit length, as under cosine, are grouped by their directions.

        Parameters
        ----------
        levels : sequence of int, optional
            The number of groups at each level, from the lowest to the top. Without it, this gives
            the tree that was built last, or that was stored with the result.
        resamples : int, default=10
            How many times each level is clustered anew from a few points of each of its groups.
        effort, seed : optional
            Those of each of these clusterings, as for `fit`.
        save : bool, default=False
            Keep the tree in the stored result, in place of any earlier one.
        client, progress : optional
            Where to run and what to show, as for `fit`.

        Returns
        -------
        Tree
            The centroids and parents of each level, for `export` and the report.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.fit([[0.0], [1.0], [10.0], [11.0]], 4).tree([2]).centroids[0].tolist()
        [[0.5], [10.5]]
        """
        from dslsdp.api.trees import build_tree, own_tree

        one_of("save", save, (True, False))
        place = place_for_tree(self) if save else None
        if levels is not None:
            output = Output(client=client, progress=progress)
            self._tree = build_tree(self, levels, resamples, effort, seed, output)
        tree = own_tree(self)
        if place:
            save_tree(*place, tree)
        return tree

    def export(
        self,
        out: str | os.PathLike[str],
        data: Any,
        *,
        predict: bool = False,
        by_cluster: bool = False,
        features: bool = False,
        tree: Tree | Sequence[int] | bool | None = None,
        sample: int | None = None,
        pick: str = "random",
        seed: int = 0,
        without: Any = None,
        nearest: int = 1,
        boundary: float | None = None,
        weights: Any = None,
        filters: Any = None,
        key: str | None = None,
        missing: str | None = None,
        feature_axis: int | str | None = None,
        encoding: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> "Balance | None":
        """Write the ids and other columns of `data`, with each row's `cluster` and `distance`.

        Parameters
        ----------
        out : path
            A file that ends in .parquet, .csv or .tsv, which keeps the order of the rows; or with
            `by_cluster`, a folder. It appears only when it is complete.
        data : path, array or data frame
            What was fitted, which is checked, unless `predict` is set.
        predict : bool, default=False
            Label these rows afresh, so that they may be new ones.
        by_cluster : bool, default=False
            Write a folder of Parquet with a partition for each cluster, named as Hive names them.
        features : bool, default=False
            Write the features too.
        tree : Tree, sequence of int or True, optional
            Add the columns `level_1`, `level_2` and so on, with each row's groups. Give a tree, the
            levels of one to build, or True for the result's own.
        sample : int, optional
            Write exactly this many rows, shared equally among the groups from the top of `tree`
            down, or else among the clusters. What a small one cannot fill goes to the others.
        pick : {"random", "nearest", "farthest"}, default="random"
            Which of a cluster's rows go into the sample, by their distance to its centroid.
        seed : int, default=0
            The same seed gives the same sample for any scheduler, worker count and chunking.
        without : Duplicates or path, optional
            Take the sample only from the rows that `duplicates` kept.
        nearest : int, default=1
            Name this many clusters for each row, adding `cluster_2`, `distance_2` and so on. With
            `by_cluster` and no `sample`, the row is written to their folders too. There its `copy`
            is true, and its `cluster_2` is its own cluster.
        boundary : float, optional
            Copy a row only if the boundary with the other cluster is at most this far from it.
        weights : array-like, path or str, optional
            A row's chance in a random sample goes by its weight, and one of weight 0 is in no
            sample. Without `predict` they must be the fit's, and an array must be given again.
        filters : list or pyarrow.compute.Expression, optional
            Rows that do not match get the cluster -1. Without `predict`, those of the fit hold.
        key, missing, feature_axis, encoding, storage_options : optional
            How to read the data. By default it is read as the fit read it.
        overwrite : bool, default=False
            Replace an earlier export at `out`.
        client, progress : optional
            Where to run and what to show, as for `fit`.

        Returns
        -------
        Balance or None
            For a sample, the shares of the clusters and groups `before` and `after`, to print.

        Notes
        -----
        An array with no other columns gets the column `row`, and an image gets the coordinates of
        its pixels. A column of the data that has the name of a new one gets the suffix `_source`.
        In CSV and TSV, text that a spreadsheet would run as a formula gets an apostrophe in front.
        With `by_cluster`, skipped rows go to ``cluster=-1``.

        Examples
        --------
        >>> import dslsdp, pathlib, tempfile
        >>> rows = [[0.0], [2.0], [10.0]]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "shards")
        ...     dslsdp.fit(rows, 2).export(path, rows, by_cluster=True)
        ...     sorted(part.name for part in path.glob("cluster=*"))
        ['cluster=0', 'cluster=1']
        """
        from dslsdp.api.exporting import Contents, export

        return export(
            self,
            data,
            Contents(
                predict, by_cluster, features, tree, sample, pick, seed, nearest, boundary, without
            ),
            Asked(key, missing, feature_axis, storage_options, filters, weights, encoding),
            Output(out, overwrite, client, progress),
        )

    def plot(self) -> "Figure":
        """Draw a sample or an image's labels, the sizes, and the most telling features.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which a notebook shows and `savefig` stores.

        Examples
        --------
        >>> import dslsdp
        >>> figure = dslsdp.fit([[0.0], [1.0], [10.0], [11.0]], 2).plot()
        """
        from dslsdp.views.figure import draw, shown

        return shown(lambda figure: draw(self, figure))

    def to_dict(self) -> dict[str, Any]:
        """Give everything but the labels as plain values.

        Returns
        -------
        dict
            Values that `json.dumps` takes.

        Examples
        --------
        >>> import dslsdp
        >>> dslsdp.fit([[0.0], [1.0], [10.0], [11.0]], 2).to_dict()["centroids"]
        [[0.5], [10.5]]
        """
        return {
            **self._attributes(),
            "centroids": self.centroids.tolist(),
            "scales": None if self.scales is None else self.scales.tolist(),
            "offsets": None if self.offsets is None else self.offsets.tolist(),
            "sizes": self.sizes.tolist(),
            "blocks": asdict(self.blocks) | {"agreement": self.blocks.agreement},
            "changes": changes.to_dict() if (changes := self.changes) else None,
            "certificate": self.certificate and self.certificate.to_dict(),
        }

    def __getstate__(self) -> dict[str, Any]:
        return plain_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(restored(state)))

    def __copy__(self) -> "Result":
        return Result(**vars(self))

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(
    out: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> "Result | Duplicates | ResidualCodes":
    """Open what `fit`, `duplicates` or `residual_codes` stored at `out`.

    Parameters
    ----------
    out : path
        The path or URL of the result. Those of every earlier release open too.
    storage_options : dict, optional
        The fsspec options, if it is a URL.

    Returns
    -------
    Result, Duplicates or ResidualCodes
        The values for each row are read only when they are asked for.

    Examples
    --------
    >>> import dslsdp, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dslsdp.fit([[0.0], [1.0], [10.0]], 2, out=f"{folder}/result")
    ...     load(f"{folder}/result").inertia
    0.5
    """
    stored = read_stored(Location.of(out, storage_options))
    if stored.kind == "duplicates":
        from dslsdp.api.found import Duplicates

        return Duplicates(stored)
    if stored.kind == "codes":
        from dslsdp.api.coding import ResidualCodes

        return ResidualCodes(stored)
    return Result(**vars(as_clustering(stored)))
