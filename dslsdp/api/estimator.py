"""The scikit-learn estimator."""

import os
from typing import Any, Self

import dask
import numpy as np
import zarr
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from dslsdp.api.fitting import fit
from dslsdp.api.running import Output, label_with, open_like
from dslsdp.errors import InputError
from dslsdp.passes.lazy import distance_array
from dslsdp.sources.protocol import Reading


def _is_lazy(X: Any) -> bool:
    return isinstance(X, str | os.PathLike | zarr.Array | zarr.Group) or dask.is_dask_collection(X)


class SketchLiftKMeans(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """K-means by sketch-and-lift, in place of `sklearn.cluster.KMeans`.

    Data in memory gives NumPy arrays back. A path, a zarr array or a Dask collection is never
    loaded, and gives Dask arrays. The work runs on the current Dask client, if there is one.

    Parameters
    ----------
    n_clusters : the number of clusters.
    method, block_size, gamma, epochs, rounds, refine, solver : as for `dslsdp.fit`.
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
        method: str = "me-sl",
        block_size: int | None = None,
        gamma: float | None = None,
        epochs: int | str = "auto",
        rounds: int = 4,
        refine: bool = True,
        solver: str = "auto",
        random_state: int | np.random.RandomState | None = None,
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of X. `y` is ignored."""
        options = self.get_params()
        K, seed = options.pop("n_clusters"), options.pop("random_state")
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31 - 1)
        elif seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.result_ = result = fit(self._checked(X, reset=True), K, seed=seed, **options)
        self.cluster_centers_, self.inertia_ = result.centroids, result.inertia
        self.labels_ = self._like(X, result.labels)
        self._n_features_out, self.n_features_in_ = result.centroids.shape
        if not _is_lazy(X) and hasattr(self, "feature_names_in_"):
            result.columns = tuple(self.feature_names_in_)
        else:
            self.__dict__.pop("feature_names_in_", None)
            if result.columns:
                self.feature_names_in_ = np.array(result.columns, dtype=object)
        return self

    def predict(self, X: Any) -> Any:
        """The nearest centre of each row."""
        data = self._checked(X)
        return self._like(X, self.result_.predict(data))

    def transform(self, X: Any) -> Any:
        """The (n, K) distances from each row to each centre."""
        data = self._checked(X)
        source = open_like(self.result_, data, Reading())
        return self._like(X, distance_array(source, self.cluster_centers_))

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the inertia of X about the fitted centres, so that higher is better."""
        data = self._checked(X)
        return -label_with(self.result_, data, Reading(), Output()).inertia

    def _checked(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        if _is_lazy(X):
            return X
        try:
            return validate_data(
                self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32]
            )
        except ValueError as error:
            raise InputError(str(error)) from None

    @staticmethod
    def _like(X: Any, answer: Any) -> Any:
        return answer if _is_lazy(X) else answer.compute(scheduler="threads")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
