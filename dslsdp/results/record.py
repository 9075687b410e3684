"""The plain record of a clustering, which views show and stores keep."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.core.preview import Preview
from dslsdp.location import Location
from dslsdp.results.captions import Captions
from dslsdp.results.certificate import Certificate
from dslsdp.results.history import History
from dslsdp.results.tree import Tree

if TYPE_CHECKING:
    import dask.array as da


@dataclass(frozen=True)
class BlockCounts:
    """The work behind a result.

    Attributes
    ----------
    size : int
        The rows in a block; the expected number, for a Bernoulli sketch.
    total : int
        The blocks that there were to solve.
    solved, certified, unconverged : int
        How many were solved, proved exact, and stopped short.
    workers : int
        How many processes solved them.
    matched : tuple of int
        ``matched[j]`` blocks had j of their K centroids close to the consensus. It is empty unless
        blocks were averaged.
    searched : int
        The further, smaller SDPs that divided the rows or rearranged neighbourhoods.
    passes : int
        The passes that labelled all the rows.
    """

    size: int = 0
    total: int = 0
    solved: int = 0
    certified: int = 0
    unconverged: int = 0
    workers: int = 0
    matched: tuple[int, ...] = ()
    searched: int = 0
    passes: int = 0

    @property
    def agreement(self) -> float | None:
        """The share of the blocks' centroids that were close to the consensus."""
        if not self.matched:
            return None
        close = sum(j * blocks for j, blocks in enumerate(self.matched))
        return close / (sum(self.matched) * (len(self.matched) - 1))


@dataclass(frozen=True)
class Later:
    """Labels that are made when first used: `dask.array` takes longer to import than a fit."""

    shape: tuple[int, ...]
    make: Callable[[], "da.Array"]


@dataclass(frozen=True)
class ClusterProfile:
    """What a report needs to say what each cluster is.

    `typical[k]` has the numbers of the rows nearest to centroid k, or -1, and `far[k]` those of the
    farthest. `deviations` is each feature's standard deviation in a sample.
    """

    typical: Array
    deviations: Array
    far: Array | None = None
    captions: Captions = field(default_factory=Captions)

    def rows(self, clusters: Any) -> Array:
        """The typical rows of these clusters, and then the far ones that are not among them."""
        typical = self.typical[clusters]
        if self.far is None:
            return typical
        far = self.far[clusters]
        repeated = (far[..., :, None] == typical[..., None, :]).any(axis=-1)
        return np.concatenate([typical, np.where(repeated, -1, far)], axis=-1)


@dataclass(eq=False, repr=False)
class Clustering:
    """`dslsdp.Result` describes the fields."""

    labels: "da.Array"
    centroids: Array
    sizes: Array
    inertia: float
    blocks: BlockCounts
    settings: dict[str, Any]
    source: str
    columns: tuple[str, ...] | None
    warnings: tuple[str, ...]
    _preview: Preview
    certificate: Certificate | None = None
    scales: Array | None = None
    other_columns: tuple[str, ...] = ()
    _profile: ClusterProfile | None = None
    offsets: Array | None = None
    _history: History | None = None
    _tree: Tree | None = None
    _stored_at: Location | None = None
    _files: dict[str, str] | None = None  # lists of those read and left out
    passes: int | None = None
    exact_share: float | None = None
    _groups: Array | None = None  # of the centroids, if rows are routed to them
    _fingerprint: Fingerprint | None = None  # formats 1 to 4 have none

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "labels" and isinstance(value, Later):
            self.labels = value = value.make()
        return value

    def _attributes(self) -> dict[str, Any]:
        """What a result store keeps beside its arrays."""
        return {
            "inertia": self.inertia,
            "settings": self.settings,
            "blocks": asdict(self.blocks),
            "source": self.source,
            "columns": self.columns,
            "warnings": self.warnings,
            "other_columns": self.other_columns,
            "files": self._files,
            "passes": self.passes,
            "exact_share": self.exact_share,
        }

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of the labels, without making them."""
        return tuple(vars(self)["labels"].shape)

    @property
    def _p(self) -> int:
        return int(self.centroids.shape[1])

    @property
    def _scaled_centroids(self) -> Array:
        """The centroids in the units in which distances are measured."""
        return self.centroids if self.scales is None else self.centroids * self.scales


def largest_and_smallest(sizes: Array, count: int) -> Array:
    """Up to so many clusters, the largest first. A quarter are the smallest that have rows."""
    order = np.argsort(-sizes, kind="stable")
    if len(order) <= count:
        return order
    small = order[count - count // 4 : max(np.count_nonzero(sizes), count)][-(count // 4) :]
    return np.append(order[: count - count // 4], small)
