"""The scikit-learn estimator."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, Self

import dask
import numpy as np
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from dslsdp.api.fitting import fit
from dslsdp.api.result import Result
from dslsdp.api.shared import Output, label_with, open_like
from dslsdp.errors import InputError, TooFewRowsError
from dslsdp.passes.lazy import distance_array
from dslsdp.sources.kinds import kind_of
from dslsdp.sources.protocol import Reading

_READING = ("key", "missing", "feature_axis")


def _is_lazy(X: Any) -> bool:
    if isinstance(X, str | os.PathLike):
        return True
    return kind_of(X).startswith("zarrs") or dask.is_dask_collection(X)


def _is_plain(X: Any) -> bool:
    """Whether scikit-learn's checks can take it without loading it or losing its meaning."""
    if _is_lazy(X) or kind_of(X) != "objects:open_object":
        return False
    if type(X) in (np.ndarray, np.matrix):
        return bool(X.dtype.kind != "V")
    return bool(sparse.issparse(X) or not hasattr(X, "dtype"))


class SketchLiftKMeans(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """K-means by sketch-and-lift, in place of `sklearn.cluster.KMeans`.

    It takes all the data that `dslsdp.fit` takes. Data in memory gives NumPy arrays back. A path,
    a zarr array or a Dask collection is never loaded, and gives Dask arrays. The work runs on the
    current Dask client, if there is one.

    Parameters
    ----------
    n_clusters : the number of clusters.
    effort, metric, scale, start, columns : as for `dslsdp.fit`.
    method, block_size, gamma, epochs, rounds, refine, solver : as for `dslsdp.fit`.
    key, missing, feature_axis : as for `dslsdp.fit`.
    random_state : an integer, a NumPy generator, or None for a different seed each time.

    Attributes
    ----------
    cluster_centers_, labels_, inertia_, n_features_in_, feature_names_in_ : as for `KMeans`.
    result_ : the full `dslsdp.Result`.

    Examples
    --------
    >>> model = SketchLiftKMeans(n_clusters=2, random_state=0).fit([[0], [1], [10], [11]])
    >>> model.predict([[2], [9]]).tolist()
    [0, 1]
    """

    feature_names_in_: Any

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        effort: str = "normal",
        metric: str = "euclidean",
        scale: str | None = None,
        start: Any = None,
        columns: Sequence[str] | None = None,
        method: str = "me-sl",
        block_size: int | None = None,
        gamma: float | None = None,
        epochs: int | str = "auto",
        rounds: int = 4,
        refine: bool = True,
        solver: str = "auto",
        random_state: int | np.random.RandomState | None = None,
        key: str | None = None,
        missing: str = "raise",
        feature_axis: int | str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.method = method
        self.block_size = block_size
        self.gamma = gamma
        self.epochs = epochs
        self.rounds = rounds
        self.refine = refine
        self.solver = solver
        self.random_state = random_state
        self.effort = effort
        self.metric = metric
        self.scale = scale
        self.start = start
        self.columns = columns
        self.key = key
        self.missing = missing
        self.feature_axis = feature_axis

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that were added since.
        super().__setstate__(vars(SketchLiftKMeans()) | state)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of X. `y` is ignored. `sample_weight` is the `weights` of `fit`."""
        options = self.get_params(deep=False)
        K, seed = options.pop("n_clusters"), options.pop("random_state")
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31 - 1)
        elif seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        data = self._checked(X, reset=True)

        def run(K: int, **changes: Any) -> Result:
            return fit(data, K, seed=seed, weights=sample_weight, **options | changes)

        try:
            result = run(K)
        except TooFewRowsError as error:  # as with KMeans, the spare centres repeat others
            warnings.warn(
                f"{error} Some clusters are left empty.", ConvergenceWarning, stacklevel=2
            )
            result = run(error.distinct, start=None)
        self.result_, self.inertia_ = result, result.inertia
        self.cluster_centers_ = np.resize(result.centroids, (K, result.centroids.shape[1]))
        self.labels_ = self._like(X, result.labels)
        self._n_features_out, self.n_features_in_ = self.cluster_centers_.shape
        self.__dict__.pop("feature_names_in_", None)
        if result.columns:
            self.feature_names_in_ = np.array(result.columns, dtype=object)
        return self

    def predict(self, X: Any) -> Any:
        """The nearest centre of each row."""
        data = self._checked(X)
        return self._like(X, label_with(self.result_, data, self._reading(), Output()).labels)

    def transform(self, X: Any) -> Any:
        """The (n, K) distances from each row to each centre, with the metric and scales applied."""
        data, result = self._checked(X), self.result_
        source = open_like(result, data, Output().opening(self._reading()))
        centres = np.resize(result._posed, self.cluster_centers_.shape)
        return self._like(X, distance_array(source, result.scales, centres))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of X about the fitted centres, so that higher is better."""
        data = self._checked(X)
        return -label_with(self.result_, data, self._reading(sample_weight), Output()).inertia

    def _reading(self, weights: Any = None) -> Reading:
        return Reading(weights=weights, **{name: getattr(self, name) for name in _READING})

    def _checked(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        try:
            if _is_plain(X) and self.feature_axis is None:
                finite = "allow-nan" if self.missing == "skip" else True
                return validate_data(
                    self, X, reset=reset, accept_sparse="csr", ensure_all_finite=finite
                )
            if (
                not reset
                and not _is_lazy(X)
                and hasattr(X, "iloc")
                and not self.result_.other_columns
            ):
                validate_data(self, X, reset=False, skip_check_array=True)  # its names, in order
        except ValueError as error:
            raise InputError(str(error)) from None
        return X

    @staticmethod
    def _like(X: Any, answer: Any) -> Any:
        return answer if _is_lazy(X) else answer.compute(scheduler="threads")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "skip"
        return tags
