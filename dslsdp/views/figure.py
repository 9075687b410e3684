"""The picture of a result. It needs matplotlib, which is the `plot` extra."""

from typing import Any

import numpy as np

from dslsdp.errors import missing_extra
from dslsdp.results.record import Clustering

try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise missing_extra("Drawing a result", "plot") from None

FIGURE = {"figsize": (10.5, 5.2), "layout": "constrained"}
# With more clusters than this, their numbers would hide the points.
_NUMBERED = 30


def shown_figure(result: Clustering) -> Figure:
    """A figure that `pyplot.show()` shows, and that a notebook shows once, as the cell's value."""
    from matplotlib import pyplot

    figure = draw(result, pyplot.figure(**FIGURE))  # type: ignore[arg-type]
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)
    return figure


def draw(result: Clustering, figure: Figure) -> Figure:
    K = len(result.sizes)
    colours = matplotlib.colormaps["tab10" if K <= 10 else "tab20"](np.arange(K) % 20)
    layout: Any = [["sample", "sizes"], ["sample", "agreement"]]
    axes = figure.subplot_mosaic(layout, width_ratios=[1.4, 1])
    _sample(axes["sample"], result, colours)
    axes["sizes"].bar(range(K), result.sizes, color=colours)
    axes["sizes"].set(title="Cluster sizes", xlabel="cluster", ylabel="rows")
    _agreement(axes["agreement"], result)
    for name in ("sizes", "agreement"):
        axes[name].xaxis.set_major_locator(MaxNLocator(14, integer=True, min_n_ticks=1))
        axes[name].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
    if result.certificate:
        figure.suptitle(result.certificate.verdict)
    return figure


def _sample(axes: Any, result: Clustering, colours: Any) -> None:
    preview, p = result._preview, result.centroids.shape[1]
    points, centroids = preview.points.copy(), preview.centroids.copy()
    names = ["first axis of the projection", "second axis"]
    if p <= 2:
        names = [*(result.columns or [f"column {i}" for i in range(p)]), "cluster"]
    if p == 1:
        points[:, 1] = preview.labels + np.random.default_rng(0).uniform(-0.3, 0.3, len(points))
        centroids[:, 1] = np.arange(len(centroids))
    axes.scatter(*points.T, c=colours[preview.labels], s=7, alpha=0.6, linewidths=0)
    axes.scatter(*centroids.T, c="black", marker="+", s=25, linewidths=1)
    for k, centre in enumerate(centroids if len(centroids) <= _NUMBERED else []):
        box = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": colours[k]}
        axes.annotate(str(k), centre, ha="center", va="center", fontsize=8, bbox=box)
    axes.set_title(f"A sample of {len(points):,} rows")
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)


def _agreement(axes: Any, result: Clustering) -> None:
    blocks = result.blocks
    if not blocks.matched:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No blocks were averaged,\nso none can disagree.", ha="center")
        return
    axes.bar(range(len(blocks.matched)), blocks.matched, color="0.45")
    axes.set(
        title=f"Agreement between blocks: {blocks.agreement:.0%}",
        xlabel="centroids that match the consensus",
        ylabel="blocks",
    )
