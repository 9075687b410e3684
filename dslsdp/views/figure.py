"""The pictures of a result and a sweep. They need matplotlib, which is the `plot` extra."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from dslsdp.errors import missing_extra
from dslsdp.results.record import Clustering
from dslsdp.views.feature_scores import (
    FULL_COLOUR,
    are_embeddings,
    feature_name,
    largest,
    most_telling,
    standard_scores,
)
from dslsdp.views.summary import quality

try:
    import matplotlib
    from matplotlib.colors import hsv_to_rgb
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise missing_extra("Drawing a result", "plot") from None

FIGURE: dict[str, Any] = {"figsize": (10.5, 4.8), "layout": "constrained"}
# With more clusters than the first, their numbers would hide the points; and bars would blur.
_NUMBERED, _BARS = 30, 60
_IMAGE_SIDE, _FEATURES = 1000, 8
# More steps than this would be finer than the pixels, and more centroids would cover the rows.
_MOST_MARKS = 1024


def shown(drawing: Callable[[Figure], Figure]) -> Figure:
    """A figure that `pyplot.show()` shows, and that a notebook shows once, as the cell's value."""
    from matplotlib import pyplot

    figure = drawing(pyplot.figure(**FIGURE))
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)
    return figure


def as_png(drawing: Callable[[Figure], Figure]) -> bytes:
    picture = io.BytesIO()
    drawing(Figure(**FIGURE)).savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def colours_for(K: int) -> Any:
    """Beyond 20, steps of the golden angle keep clusters with near numbers apart in hue."""
    if K <= 20:
        return matplotlib.colormaps["tab10" if K <= 10 else "tab20"](np.arange(K))[:, :3]
    k = np.arange(K)
    return hsv_to_rgb(
        np.column_stack([k * 0.381966 % 1, 0.45 + 0.2 * (k % 3), 0.95 - 0.13 * (k % 4)])
    )


def draw(result: Clustering, figure: Figure, alone: bool = True) -> Figure:
    """Unless it stands `alone`, it leaves the features and the verdict to the page around it."""
    K, blocks = len(result.sizes), result.blocks
    colours, averaged = colours_for(K), blocks.matched and not result.settings.get("refine")
    third = "agreement" if averaged else None if are_embeddings(result) else "features"
    layout: Any = [["rows", "sizes"], *([["rows", third]] if alone and third else [])]
    axes = figure.subplot_mosaic(layout, width_ratios=[1.5, 1])
    (_image if sum(side > 1 for side in result._shape) > 1 else _sample)(
        axes["rows"], result, colours
    )
    if K <= _BARS:
        axes["sizes"].bar(range(K), result.sizes, color=colours)
    else:
        edges = np.linspace(0, K, min(K, _MOST_MARKS) + 1).astype(int)
        axes["sizes"].stairs(
            np.sort(result.sizes)[::-1][edges[:-1]], edges, fill=True, color="0.45"
        )
    axes["sizes"].set(
        title="Cluster sizes",
        xlabel="cluster" if K <= _BARS else "clusters, largest first",
        ylabel="rows",
    )
    if "features" in axes:
        _feature_scores(axes["features"], result)
    if "agreement" in axes:
        axes["agreement"].bar(range(len(blocks.matched)), blocks.matched, color="0.45")
        title = f"Agreement between blocks: {blocks.agreement:.0%}"
        axes["agreement"].set(
            title=title, xlabel="centroids that match the consensus", ylabel="blocks"
        )
    for name, panel in axes.items():
        panel.spines[["top", "right"]].set_visible(False)
        if name in ("sizes", "agreement"):
            panel.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
            panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if alone and result.certificate:
        figure.suptitle(quality(result), wrap=True)
    return figure


def draw_sweep(swept: dict[str, Any], figure: Figure) -> Figure:
    for axes, name in zip(figure.subplots(1, 2), ("inertia", "silhouette"), strict=True):
        axes.plot(swept["K"], swept[name], "o-", markersize=4)
        axes.set(xlabel="K", ylabel=name)
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        if swept["suggested"]:
            axes.axvline(swept["suggested"], color="0.5", linestyle=":")
    figure.suptitle(swept["verdict"], wrap=True, fontsize=11)
    return figure


def _feature_scores(axes: Any, result: Clustering) -> None:
    clusters = np.sort(largest(result, _NUMBERED))
    scores = standard_scores(result, clusters)
    features = most_telling(scores, _FEATURES)
    axes.imshow(
        scores[:, features].T, cmap="RdBu_r", vmin=-FULL_COLOUR, vmax=FULL_COLOUR, aspect="auto"
    )
    names = [feature_name(result, j)[:24] for j in features]
    axes.set_yticks(range(len(features)), names, fontsize=8, parse_math=False)
    axes.set_xticks(range(len(clusters)), clusters, fontsize=8 if len(clusters) < 16 else 5)
    axes.set(title="Above the mean (red) and below it", xlabel="cluster")


def _image(axes: Any, result: Clustering, colours: Any) -> None:
    """The labels of the last two axes; of a cube, those of its middle slice."""
    labels = result.labels.squeeze()
    middle, (height, width) = tuple(side // 2 for side in labels.shape[:-2]), labels.shape[-2:]
    step = -(-max(height, width) // _IMAGE_SIDE)
    shown = labels[(*middle, slice(None, None, step), slice(None, None, step))].compute(
        scheduler="threads"
    )
    picture = np.vstack([colours, np.ones(3)])[shown]  # skipped pixels, -1, are white
    axes.imshow(
        picture,
        interpolation="nearest",
        extent=(0, width, height, 0),
        aspect="equal" if 0.1 < height / width < 10 else "auto",
    )
    axes.set_title("The labels" + f" of slice {', '.join(map(str, middle))}" * bool(middle))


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
    size = 25 if len(centroids) <= _BARS else 6
    marked = centroids[np.sort(largest(result, _MOST_MARKS))]
    label = "centroid" if len(marked) == len(centroids) else f"the {_MOST_MARKS:,} largest clusters"
    axes.scatter(*marked.T, c="black", marker="+", s=size, linewidths=0.8, label=label)
    if len(centroids) > _NUMBERED:
        axes.legend(title="A row has its cluster's colour", fontsize=8, title_fontsize=8, loc=1)
    for k, centre in enumerate(centroids if len(centroids) <= _NUMBERED else []):
        box = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": colours[k]}
        axes.annotate(str(k), centre, ha="center", va="center", fontsize=8, bbox=box)
    whole = len(points) == result.sizes.sum()
    axes.set_title(f"{'All' if whole else 'A sample of'} {len(points):,} rows")
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
