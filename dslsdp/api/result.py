"""What `fit` returns and `load` reads back."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dslsdp.api.shared import Output, labels_for
from dslsdp.location import Location
from dslsdp.results.record import Clustering
from dslsdp.results.store import read_result
from dslsdp.sources.protocol import Reading
from dslsdp.views.summary import as_html, as_text

if TYPE_CHECKING:
    import dask.array as da
    from matplotlib.figure import Figure


class Result(Clustering):
    """A clustering. Get one from `fit` or `load`.

    Attributes
    ----------
    labels : Dask array of int32, one for each row, and -1 for a skipped row. For an image it has
        the image's shape. `numpy.asarray(result.labels)` brings it into memory.
    centroids : (K, p) array, in the data's units.
    sizes : (K,) rows in each cluster.
    inertia : the sum of squared distances from the rows to their centroids, with any weights,
        metric and scales applied.
    blocks : how many SDPs were solved, proved exact and left unconverged.
    settings : the arguments that decided the answer.
    source : the name of the data, without credentials.
    columns : the names of the features, if the data had any.
    other_columns : the columns that were not features, such as ids, which `export` writes.
    scales : with `scale="standard"`, what each column is multiplied by.
    warnings : what the fit warned of.
    certificate : what `certify(data, result)` found, once that has been run.
    """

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
    ) -> "da.Array":
        """The nearest centroid of each row of `data`, as a Dask array like `labels`.

        The keywords are those of `fit`. With `out`, the labels are stored there as a result.
        """
        reading = Reading(key, missing, feature_axis, storage_options)
        return labels_for(self, data, reading, Output(out, overwrite, client, progress))

    def export(
        self,
        out: str | os.PathLike[str],
        data: Any,
        *,
        predict: bool = False,
        by_cluster: bool = False,
        features: bool = False,
        key: str | None = None,
        missing: str | None = None,
        feature_axis: int | str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        """Write the ids and other columns of `data`, with `cluster` and `distance`, in its order.

        `out` ends in .parquet, .csv or .tsv. `data` must be what was fitted, unless `predict`.
        `missing` and `feature_axis` are the fit's by default; the other keywords are as for `fit`.
        """
        from dslsdp.api.exporting import Contents, export

        axis = (
            self.settings.get("feature_axis")
            if feature_axis is None and not predict
            else feature_axis
        )
        reading = Reading(
            key, missing or self.settings.get("missing", "raise"), axis, storage_options
        )
        export(
            self,
            data,
            Contents(predict, by_cluster, features),
            reading,
            Output(out, overwrite, client, progress),
        )

    def plot(self) -> "Figure":
        """A figure of a sample (or an image's labels), the sizes, and the telling features."""
        from dslsdp.views.figure import draw, shown

        return shown(lambda figure: draw(self, figure))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the labels, as plain values ready for JSON."""
        return {
            **self._attributes(),
            "centroids": self.centroids.tolist(),
            "scales": None if self.scales is None else self.scales.tolist(),
            "offsets": None if self.offsets is None else self.offsets.tolist(),
            "sizes": self.sizes.tolist(),
            "blocks": asdict(self.blocks) | {"agreement": self.blocks.agreement},
            "certificate": self.certificate and self.certificate.to_dict(),
        }

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(
    out: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Result:
    """Open the result that `fit(..., out=out)` stored. Its labels are read only when asked for."""
    return Result(**vars(read_result(Location.of(out, storage_options))))
