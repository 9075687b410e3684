"""What a fit does not keep of a result that it starts from: the problem, and the numbers."""

import warnings
from collections.abc import Iterator

import numpy as np

from dslsdp.api.recording import labeller_of
from dslsdp.core.arrays import Array
from dslsdp.core.routing import routes_to
from dslsdp.core.scoring.scorer import Scorer
from dslsdp.errors import DslsdpWarning
from dslsdp.results.record import Clustering
from dslsdp.sources.protocol import Reading

# Two samples of one kind of data seldom differ by this factor in a column's deviation.
_OTHER_SCALE = 1.25
_NAMED = 8


def warn_of_another_problem(start: Clustering, reading: Reading) -> None:
    """Before any work, while it costs nothing to stop."""
    for name, default in (("metric", "euclidean"), ("scale", None)):
        before, now = start.settings.get(name, default), getattr(reading, name)
        if before != now:
            cure = f'pass {name}="{before}"' if before != default else f"leave {name} out"
            warnings.warn(
                f"The start was fitted with the {name} {before or 'none'}, and this fit has "
                f"{now or 'none'}, so it solves another problem. To go on with the same, {cure}.",
                DslsdpWarning,
                stacklevel=2,
            )


def start_warnings(start: Clustering, centroids: Array, result: Clustering) -> Iterator[str]:
    """`centroids` are those of the start, in the order of the result's columns."""
    scales = result.scales
    if scales is not None and start.scales is not None:
        order = [start.columns.index(name) for name in result.columns or () if start.columns]
        ratios = scales / start.scales[order or ...]
        if (factor := np.exp(np.abs(np.log(ratios)).max())) > _OTHER_SCALE:
            yield (
                f"These rows have other scales than the start's, by up to {factor:.3g} times, "
                "so the columns count differently. Result.update (dslsdp update) keeps the scales."
            )
    before, after = centroids if scales is None else centroids * scales, labeller_of(result)
    # A number has gone elsewhere if neither of its two centroids is the nearest to the other.
    gone = np.flatnonzero(after.scorer.nearest(before).labels != np.arange(len(before)))
    if len(gone):
        scorer = Scorer(before, routes=after.routes and routes_to(before))
        gone = gone[scorer.nearest(after.centroids[gone]).labels != gone]
    if len(gone):
        named = ", ".join(map(str, gone[:_NAMED])) + " and more" * (len(gone) > _NAMED)
        yield (
            f"Of the start's {len(before):,} cluster numbers, {len(gone):,} went to a different "
            f"group of rows: {named}. Result.update (dslsdp update) keeps each number's meaning."
        )
