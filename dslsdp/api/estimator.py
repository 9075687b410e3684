"""The scikit-learn estimators."""

import warnings
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from numbers import Real
from typing import Any, Self

import dask
import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import (
    check_array,
    check_is_fitted,
    check_random_state,
    validate_data,
)

from dslsdp.api.jobs import Output
from dslsdp.api.pickling import plain_state, restored
from dslsdp.api.predicting import label_with, labels_for, model_of
from dslsdp.api.reading import Asked, Rows, as_fitted, open_like
from dslsdp.api.recording import labeller_of
from dslsdp.api.released import from_old_estimator
from dslsdp.api.result import Result
from dslsdp.api.running import fit_as_read
from dslsdp.api.serving import Server
from dslsdp.core.arrays import Array, dense
from dslsdp.errors import DslsdpWarning, InputError, TooFewRowsError
from dslsdp.location import redact
from dslsdp.passes.lazy import distance_array
from dslsdp.results.record import Clustering
from dslsdp.results.store import FORMAT_VERSION
from dslsdp.settings import Settings, one_of, whole_number
from dslsdp.sources.columns import listing
from dslsdp.sources.kinds import kind_of
from dslsdp.sources.parts import is_path
from dslsdp.sources.protocol import Reading
from dslsdp.sources.readers import is_number
from dslsdp.sources.rows import Source
from dslsdp.sources.vectors import is_gap, objects

# Rows of any other type become the first. The short ones are widened only a tile at a time.
_ROW_TYPES = [np.float64, np.float32, np.float16, np.int8, np.uint8]
# A saved estimator holds the labels of at most this many rows. Those of more belong in `out`.
_MOST_SAVED_LABELS = 2**24
# So many cells show whether a column of categories holds numbers.
_LOOKED_AT = 1024
# For each estimator, the centres that it last served with, and what was prepared for them.
_servers: "weakref.WeakKeyDictionary[Any, tuple[Array, Any, Server]]" = weakref.WeakKeyDictionary()


def _is_lazy(X: Any) -> bool:
    return is_path(X) or kind_of(X).startswith("zarrs") or dask.is_dask_collection(X)


def _is_plain(X: Any) -> bool:
    """Whether scikit-learn's checks can take it without loading it or losing its meaning."""
    if type(X) in (np.ndarray, np.matrix):
        return bool(X.dtype.kind != "V" and (X.dtype != object or X.ndim > 1))
    if _is_lazy(X) or kind_of(X) != "objects:open_object":
        return False
    return bool(sparse.issparse(X) or not (hasattr(X, "dtype") or hasattr(X, "null_count")))


def _is_frame(X: Any) -> bool:
    return kind_of(X).startswith("frames:")


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """K-means by sketch-and-lift, in place of `sklearn.cluster.KMeans`.

    It takes all the data that `dslsdp.fit` takes. Data in memory gives NumPy arrays back. A path,
    a zarr array or a Dask collection is never loaded, and gives Dask arrays. Of a table with no
    column of vectors it uses every column, or raises an error.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    init : {"k-means++", "random"}, array-like or callable, default="k-means++"
        Centres to start from, where cluster k grows from row k; or a function
        ``init(X, n_clusters, random_state)`` that returns them. With either word, SDPs choose the
        start.
    n_init : "auto" or int, default="auto"
        One search takes the place of restarts, so more than one only warns. See `effort`.
    max_iter : int, default=300
        `effort`, `max_passes` and `seconds` limit the work, so another value only warns.
    tol : float, default=1e-4
        `effort` says when a step no longer pays, so another value only warns.
    verbose : int, default=0
        If not 0, show progress bars even outside a terminal or a notebook.
    random_state : int, RandomState, Generator or None, default=None
        An integer gives the same clusters each time.
    copy_x : bool, default=True
        Has no effect, since the data is never changed.
    algorithm : {"lloyd", "elkan"}, default="lloyd"
        Checked, and has no effect. Local descent is always by Hartigan's rule.
    effort : {"quick", "normal", "thorough"}, default="normal"
        How much work to do.
    size_min, size_max : int, optional
        The fewest and the most rows in a cluster.
    metric, scale, start, columns : optional
        As for `dslsdp.fit`.
    method, block_size, gamma, epochs, rounds, refine, solver : optional
        As for `dslsdp.fit`.
    key, missing, feature_axis, dimensions : optional
        As for `dslsdp.fit`.
    filters, out, overwrite : optional
        As for `dslsdp.fit`. They apply only to fitting.
    client : Client, cluster or str, optional
        Where to fit, predict and score, as for `dslsdp.fit`. A clone shares it, and a saved
        estimator keeps only an address.
    max_passes, seconds, probes, encoding, device : optional
        As for `dslsdp.fit`.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centres, in float32 if the data was. If they are changed, the methods follow them.
    labels_ : ndarray or dask.array.Array
        The cluster of each row.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centres.
    n_iter_ : int
        How many passes labelled all the rows.
    n_features_in_ : int
        The number of columns in the data.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    result_ : Result
        The whole result, for `dslsdp.certify`, `export` and `plot`.

    Examples
    --------
    >>> from dslsdp import KMeans
    >>> model = KMeans(n_clusters=2, random_state=0).fit([[0], [1], [10], [11]])
    >>> model.predict([[2], [9]]).tolist()
    [0, 1]
    """

    feature_names_in_: Any
    _every_column = True

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: int = 0,
        random_state: int | np.random.RandomState | None = None,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        effort: str = "normal",
        size_min: int | None = None,
        size_max: int | None = None,
        metric: str = "euclidean",
        scale: str | None = None,
        start: Any = None,
        columns: Sequence[str] | None = None,
        method: str = "auto",
        block_size: int | None = None,
        gamma: float | None = None,
        epochs: int | str = "auto",
        rounds: int = 4,
        refine: bool = True,
        solver: str = "auto",
        key: str | None = None,
        missing: str = "raise",
        feature_axis: int | str | None = None,
        dimensions: int | None = None,
        filters: Any = None,
        out: Any = None,
        overwrite: bool = False,
        client: Any = None,
        max_passes: int | None = None,
        seconds: float | None = None,
        probes: int | None = None,
        encoding: str | None = None,
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.effort = effort
        self.size_min = size_min
        self.size_max = size_max
        self.metric = metric
        self.scale = scale
        self.start = start
        self.columns = columns
        self.method = method
        self.block_size = block_size
        self.gamma = gamma
        self.epochs = epochs
        self.rounds = rounds
        self.refine = refine
        self.solver = solver
        self.key = key
        self.missing = missing
        self.feature_axis = feature_axis
        self.dimensions = dimensions
        self.filters = filters
        self.out = out
        self.overwrite = overwrite
        self.client = client
        self.max_passes = max_passes
        self.seconds = seconds
        self.probes = probes
        self.encoding = encoding
        self.device = device

    def __sklearn_clone__(self) -> Self:
        """A connection cannot be copied."""
        alone = object.__new__(type(self))
        alone.__dict__ = vars(self) | {"client": None}
        return super(KMeans, alone).__sklearn_clone__().set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values, for pickle and for skops. A connection leaves only its address."""
        state = super().__getstate__() | {"_format_version": FORMAT_VERSION}
        state["client"] = self.client if isinstance(self.client, str) else None
        for name in ("start", "init"):
            if isinstance(state[name], Clustering):
                state[name] = plain_state(state[name], most_labels=0)
        if "result_" in state:  # before that, it may be on its way to a worker that fits it
            urls = (name for name in ("out", "start", "client") if isinstance(state[name], str))
            state |= {name: redact(state[name]) for name in urls}
            state["result_"] = plain_state(self.result_, _MOST_SAVED_LABELS)
            if not isinstance(state.get("labels_"), np.ndarray):
                state.pop("labels_", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if not state.pop("_format_version", None):
            state = from_old_estimator(state, KMeans().get_params())
        for name in ("start", "init"):
            if isinstance(state[name], dict) and "format_version" in state[name]:
                state[name] = Result(**vars(restored(state[name])))
        if isinstance(state.get("result_"), dict):
            state["result_"] = Result(**vars(restored(state["result_"])))
            if "labels_" not in state:
                state["labels_"] = state["result_"].labels
        super().__setstate__(state)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of X.

        Parameters
        ----------
        X : array-like, data frame or path
            Anything that `dslsdp.fit` takes.
        y : None
            Ignored.
        sample_weight : float, array-like or str, optional
            One weight for all the rows, or the `weights` of `dslsdp.fit`.

        Returns
        -------
        KMeans
            This estimator, fitted.

        Examples
        --------
        >>> KMeans(2).fit([[0], [2], [10]]).cluster_centers_.tolist()
        [[1.0], [10.0]]
        """
        self._check_unused()
        data = self._validated(X, reset=True) if self._takes_as_array(X) else X
        (weights, factor), start = _split_weight(sample_weight), self._start(data)
        given: dict[str, Any] = {f.name: getattr(self, f.name, f.default) for f in fields(Settings)}
        own = {
            "K": self.n_clusters,
            "seed": self._seed(),
            "start": start is not None,
            "init": False,
        }
        settings = Settings(**given | own)
        reading = Reading(self.key, self.missing, self.feature_axis, encoding=self.encoding)
        reading = replace(reading, weights=weights, columns=self.columns, metric=self.metric)
        reading = replace(reading, scale=self.scale, every_column=self._every_column)
        reading = replace(reading, dimensions=self.dimensions, filters=self.filters)
        output = Output(
            self.out, self.overwrite, self.client, True if self.verbose else None, self.device
        )
        try:
            result, source = fit_as_read(data, None, start, settings, reading, output)
        except TooFewRowsError as error:  # as in scikit-learn, the spare centres repeat others
            message = f"{error} Some clusters are left empty."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            settings = replace(settings, K=error.distinct, start=False)
            result, source = fit_as_read(data, None, None, settings, reading, output)
        centres = np.resize(result.centroids, (self.n_clusters, result.centroids.shape[1]))
        self.cluster_centers_ = centres.astype(_float_type(source.reader.dtype))
        self.result_, self.inertia_ = Result(**vars(result)), factor * result.inertia
        self.labels_, self.n_iter_ = _like(X, result.labels), result.blocks.passes
        self._n_features_out = self.n_clusters
        self._note_columns(
            X, [n for n in _numbers_left_out(source) if n != result.settings["weights"]]
        )
        return self

    def predict(self, X: Any) -> Any:
        """Give each row its cluster.

        Parameters
        ----------
        X : array-like, data frame or path
            Rows with the columns of the fit.

        Returns
        -------
        ndarray or dask.array.Array
            The nearest centre of each row. Within size limits, the result's offsets count too.

        Examples
        --------
        >>> KMeans(2).fit([[0], [2], [10]]).predict([[9]]).tolist()
        [1]
        """
        if (rows := self._in_memory(X)) is not None:
            return self._server().nearest(rows)[0]
        return _like(
            X,
            labels_for(
                self._model(), X, self._asked(), Output(client=self.client, device=self.device)
            ),
        )

    def transform(self, X: Any) -> Any:
        """Measure the distance from each row to each centre.

        Parameters
        ----------
        X : array-like, data frame or path
            Rows with the columns of the fit.

        Returns
        -------
        ndarray or dask.array.Array
            Shape (n, n_clusters), with the metric and the scales applied.

        Examples
        --------
        >>> KMeans(2).fit([[0], [2], [10]]).transform([[4]]).tolist()
        [[3.0, 6.0]]
        """
        if (rows := self._in_memory(X)) is not None:
            return self._server().distances(rows.astype(_float_type(rows.dtype), copy=False))
        model = self._model()
        reading = as_fitted(model, X, self._asked(), Rows.ANY)
        source = open_like(model, X, reading, Output(client=self.client, device=self.device))
        return _like(X, distance_array(source, model.scales, model._scaled_centroids))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Measure how well the centres fit some rows.

        Parameters
        ----------
        X : array-like, data frame or path
            Rows with the columns of the fit.
        y : None
            Ignored.
        sample_weight : float, array-like or str, optional
            As for `fit`.

        Returns
        -------
        float
            Minus their inertia, so that higher is better.

        Examples
        --------
        >>> KMeans(2).fit([[0], [2], [10]]).score([[4]])
        -9.0
        """
        (weights, factor), rows = _split_weight(sample_weight), self._in_memory(X)
        if rows is not None and weights is None:
            return -factor * float(self._server().nearest(rows)[1].sum())
        if rows is not None and _are_weights(weights, rows.shape[0]):
            return -float(np.dot(weights, self._server().nearest(rows)[1]))
        data = X if rows is None or _is_frame(X) else rows
        return (
            -factor
            * label_with(
                self._model(),
                data,
                self._asked(weights),
                Output(client=self.client, device=self.device),
            ).inertia
        )

    def _check_unused(self) -> None:
        if self.n_init != "auto":
            whole_number("n_init", self.n_init, 1, '"auto" or ')
        whole_number("max_iter", self.max_iter, 1)
        one_of("algorithm", self.algorithm, ("lloyd", "elkan"))
        if not (isinstance(self.tol, Real) and float(self.tol) >= 0):
            raise InputError(f"tol must be a number, 0 or more; got {self.tol!r:.40}.")
        usual = {"n_init": ("auto", 1), "max_iter": (300,), "tol": (1e-4,)}
        if given := [name for name, values in usual.items() if getattr(self, name) not in values]:
            warnings.warn(
                f"dslsdp.KMeans does not use {' or '.join(given)}: one search takes the place of "
                "restarts and iterations. To say how much work, set effort, max_passes or seconds.",
                DslsdpWarning,
                stacklevel=3,
            )

    def _seed(self) -> Any:
        state: Any = self.random_state
        if isinstance(state, np.random.Generator):
            return state.integers(2**31 - 1)
        if state is None or isinstance(state, np.random.RandomState):
            return check_random_state(state).randint(2**31 - 1)
        return state

    def _start(self, data: Any) -> Any:
        if isinstance(self.init, str):
            one_of("init", self.init, ("k-means++", "random"))
            return self.start
        if self.start is not None:
            raise InputError("init and start both give centres to start from. Give one of them.")
        if not callable(self.init):
            return self.init
        state = np.random.RandomState(self._seed())
        rows = data
        if _is_frame(data):
            rows = (data if self.columns is None else data[list(self.columns)]).to_numpy()
        if self.dimensions and self._takes_as_array(rows):
            rows = rows[:, : self.dimensions]
        return dense(self.init(rows, self.n_clusters, random_state=state))

    def _asked(self, weights: Any = None) -> Asked:
        return Asked(self.key, self.missing, self.feature_axis, None, None, weights, self.encoding)

    def _note_columns(self, X: Any, left_out: Sequence[str]) -> None:
        """`feature_names_in_` has all of a frame's columns, since a pipeline passes them all."""
        result = self.result_
        if _is_frame(X):
            validate_data(self, X, reset=True, skip_check_array=True)
        elif not self._takes_as_array(X):
            self.n_features_in_ = result.centroids.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if result.columns:
                self.feature_names_in_ = np.array(result.columns, dtype=object)
        if left_out and self.columns is None and self.dimensions is None:
            warnings.warn(
                f"These columns were not used as features: {listing(left_out)}. To choose the "
                "features, and to silence this, pass columns=.",
                DslsdpWarning,
                stacklevel=3,
            )

    def _takes_as_array(self, X: Any) -> bool:
        return self.feature_axis is None and _is_plain(X)

    def _validated(self, X: Any, reset: bool) -> Any:
        """The values are checked later, by the threads that work on them."""
        checks = {"accept_sparse": "csr", "ensure_all_finite": False}
        try:
            if reset:
                return validate_data(self, X, **checks)
            if self._has_own_columns:
                return validate_data(self, X, reset=False, dtype=_ROW_TYPES, **checks)
            return check_array(X, dtype=_ROW_TYPES, **checks)
        except ValueError as error:
            raise InputError(str(error)) from None

    @property
    def _has_own_columns(self) -> bool:
        """Whether the data's columns were the features, all of them and in their order."""
        p = np.shape(self.cluster_centers_)[1]
        return self.columns is None and getattr(self, "n_features_in_", p) == p

    def _check_order(self, X: Any) -> None:
        """An array as wide as the fit's frame may have the frame's order, or the features'."""
        names = tuple(getattr(self, "feature_names_in_", ()))
        used = hasattr(self, "result_") and self.result_.columns
        if not used or used == names[: len(used)] or _is_frame(X) or hasattr(X, "dims"):
            return
        if np.shape(X)[1:] == (len(names),):
            raise InputError(
                f"X has no column names, and the fit took {listing(used)} out of {listing(names)}. "
                "Give a data frame with those names."
            )

    def _in_memory(self, X: Any) -> Any:
        """X as rows of numbers, or None if it needs one of the readers."""
        check_is_fitted(self, "cluster_centers_")
        self._check_order(X)
        others = hasattr(self, "result_") and self.result_.other_columns
        as_it_is = _is_frame(X) and hasattr(X, "iloc") and self._has_own_columns and not others
        if not (as_it_is or self._takes_as_array(X)) or self.key is not None:
            return None
        rows, p = self._validated(X, reset=False), np.shape(self.cluster_centers_)[1]
        rows = rows[:, :p] if self.dimensions else rows
        if rows.shape[1] != p:
            raise InputError(f"X has {rows.shape[1]} features, but the centres have {p}.")
        return rows

    def _model(self) -> Clustering:
        """The result, with the centres as they are now. There need not have been a fit."""
        centres = check_array(self.cluster_centers_, dtype=np.float64, copy=True)
        if not hasattr(self, "result_"):
            return model_of(centres, {"metric": self.metric, "dimensions": self.dimensions})
        result = self.result_
        rounded = result.centroids.astype(np.asarray(self.cluster_centers_).dtype)
        if np.array_equal(rounded, centres):
            return result
        # Offsets and groups belong to the fit's own centres.
        return replace(result, centroids=centres, offsets=None, _groups=None)

    def _server(self) -> Server:
        centres, state = (
            self.cluster_centers_,
            (vars(self).get("result_"), self.missing, self.device),
        )
        known = _servers.get(self)
        if known is None or known[1] != state or not np.array_equal(known[0], centres):
            model = self._model()
            labeller = replace(labeller_of(model), device=self.device and str(self.device))
            cosine = model.settings.get("metric") == "cosine"
            server = Server(labeller, model.scales, cosine, self.missing == "skip")
            known = _servers[self] = np.array(centres), state, server
        return known[2]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "skip"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class SketchLiftKMeans(KMeans):
    """`KMeans`, but it chooses a table's columns as `dslsdp.fit` does, and so leaves out ids.

    It warns when it leaves out numbers. Its attributes and methods are those of `KMeans`.

    Parameters
    ----------
    n_clusters, init, n_init, max_iter, tol, verbose, random_state, copy_x, algorithm : optional
        As for `KMeans`.
    effort, size_min, size_max, metric, scale, start, columns : optional
        As for `KMeans`.
    method, block_size, gamma, epochs, rounds, refine, solver : optional
        As for `KMeans`.
    key, missing, feature_axis, dimensions, filters : optional
        As for `KMeans`.
    out, overwrite, client, max_passes, seconds, probes, encoding, device : optional
        As for `KMeans`.

    Examples
    --------
    >>> from dslsdp import SketchLiftKMeans
    >>> SketchLiftKMeans(2).fit_predict([[0], [1], [10], [11]]).tolist()
    [0, 0, 1, 1]
    """

    _every_column = False


def _float_type(dtype: Any) -> Any:
    """As in scikit-learn, only rows of float32 get answers in float32."""
    return np.float32 if dtype == np.float32 else np.float64


def _numbers_left_out(source: Source) -> list[str]:
    """The columns of numbers, and of categories of numbers, that are not features."""
    found, table = list(source.left_out), source.beside
    for j in source.others if table else ():
        assert table
        if table.columns[j].holds.startswith("categor") and not table.columns[j].index:
            cells = objects(table.cells(j, slice(0, min(table.n, _LOOKED_AT))))
            found += [table.columns[j].name] * any(is_number(c) and not is_gap(c) for c in cells)
    return found


def _split_weight(sample_weight: Any) -> tuple[Any, float]:
    """Weights for each row, or a factor for them all."""
    if not isinstance(sample_weight, Real):
        return sample_weight, 1.0
    if not 0 < float(sample_weight) < np.inf:
        raise InputError(f"One sample_weight for all rows must be above 0; got {sample_weight}.")
    return None, float(sample_weight)


def _are_weights(weights: Any, n: int) -> bool:
    """Whether they are a plain array that needs no reader, nor its explanation of what is wrong."""
    plain = type(weights) is np.ndarray and weights.dtype.kind in "biuf" and weights.shape == (n,)
    return bool(plain and np.isfinite(weights).all() and (weights >= 0).all())


def _like(X: Any, answer: Any) -> Any:
    if _is_lazy(X):
        return answer
    with ThreadPoolExecutor(CPU_COUNT) as pool:  # Dask's own pool has no threads in a forked child
        return answer.compute(scheduler="threads", pool=pool)
