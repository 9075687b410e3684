"""What `fit` returns and `load` reads back."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import dask.array as da

from dslsdp.certificate import Certificate
from dslsdp.core.arrays import Array
from dslsdp.core.preview import Preview
from dslsdp.io.location import Location
from dslsdp.io.opened import Reading
from dslsdp.io.store import read_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BlockCounts:
    """The SDPs behind a result.

    Attributes
    ----------
    size : rows in a block; the expected number, for a Bernoulli sketch.
    total : blocks that there were to solve.
    solved, certified, unconverged : how many were solved, proved exact, and stopped short.
    workers : how many processes solved them.
    matched : `matched[j]` blocks had j of their K centroids close to the consensus. Empty unless
        blocks were averaged.
    """

    size: int = 0
    total: int = 0
    solved: int = 0
    certified: int = 0
    unconverged: int = 0
    workers: int = 0
    matched: tuple[int, ...] = ()

    @property
    def agreement(self) -> float | None:
        """The share of the blocks' centroids that were close to the consensus."""
        if not self.matched:
            return None
        close = sum(j * blocks for j, blocks in enumerate(self.matched))
        return close / (sum(self.matched) * (len(self.matched) - 1))


@dataclass(eq=False, repr=False)
class Result:
    """A clustering. Get one from `fit` or `load`.

    Attributes
    ----------
    labels : Dask array of int32, one for each row, and -1 for a skipped row. For an image it has
        the image's shape. `numpy.asarray(result.labels)` brings it into memory.
    centroids : (K, p) array.
    sizes : (K,) rows in each cluster.
    inertia : the sum of squared distances from the rows to their centroids.
    blocks : how many SDPs were solved, proved exact and left unconverged.
    settings : the arguments that decided the answer.
    source : the name of the data, without credentials.
    columns : the names of the features, if the data had any.
    warnings : what the fit warned of.
    certificate : what `certify(data, result)` found, once that has been run.
    """

    labels: da.Array
    centroids: Array
    sizes: Array
    inertia: float
    blocks: BlockCounts
    settings: dict[str, Any]
    source: str
    columns: tuple[str, ...] | None
    warnings: tuple[str, ...]
    _preview: Preview
    certificate: Certificate | None = field(default=None)

    def predict(
        self,
        data: Any,
        *,
        key: str | None = None,
        missing: str = "raise",
        feature_axis: int | str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> da.Array:
        """The nearest centroid of each row of `data`, as a Dask array like `labels`.

        The keywords are those of `fit`. With `out`, the labels are stored there as a result.
        """
        from dslsdp.fitting import Output, label_with

        reading = Reading(key, missing, feature_axis, storage_options)
        return label_with(self, data, reading, Output(out, overwrite, client, progress)).labels

    def plot(self) -> "Figure":
        """A figure of a sample in two dimensions, the cluster sizes and the blocks' agreement."""
        from dslsdp.views.figure import shown_figure

        return shown_figure(self)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the labels, as plain values ready for JSON."""
        return {
            **describe(self),
            "centroids": self.centroids.tolist(),
            "sizes": self.sizes.tolist(),
            "blocks": asdict(self.blocks) | {"agreement": self.blocks.agreement},
            "certificate": self.certificate and self.certificate.to_dict(),
        }

    def __repr__(self) -> str:
        from dslsdp.views.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from dslsdp.views.summary import as_html

        return as_html(self)


def describe(result: Result) -> dict[str, Any]:
    """The attributes that a result store keeps."""
    return {
        "inertia": result.inertia,
        "settings": result.settings,
        "blocks": asdict(result.blocks),
        "source": result.source,
        "columns": result.columns,
        "warnings": result.warnings,
    }


def load(
    out: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Result:
    """Open the result that `fit(..., out=out)` stored. Its labels are read only when asked for."""
    contents = read_result(Location.of(out, storage_options))
    stored, arrays = contents.attributes, contents.arrays
    return Result(
        contents.labels,
        arrays["centroids"],
        arrays["sizes"],
        stored["inertia"],
        BlockCounts(**stored["blocks"] | {"matched": tuple(stored["blocks"]["matched"])}),
        stored["settings"],
        stored["source"],
        stored["columns"] and tuple(stored["columns"]),
        tuple(stored["warnings"]),
        Preview(arrays["preview"], arrays["preview_labels"], arrays["preview_centroids"]),
        Certificate(**stored["certificate"]) if "certificate" in stored else None,
    )
