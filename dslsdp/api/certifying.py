"""`certify`: could any clustering be better than these labels, and by how much?"""

import math
from collections.abc import Mapping
from typing import Any

from dask.utils import format_time

from dslsdp.api.result import Result
from dslsdp.core.points import squared_norms
from dslsdp.engine.cluster import computing_on
from dslsdp.engine.runner import Engine
from dslsdp.errors import InputError
from dslsdp.methods.proof import Proof, prove
from dslsdp.passes.job import Job
from dslsdp.passes.labels import open_labels
from dslsdp.results.certificate import Certificate
from dslsdp.settings import one_of, whole_number
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source


def certify(
    data: Any,
    labels: Any,
    *,
    blocks: str = "auto",
    block_size: int | None = None,
    key: str | None = None,
    missing: str = "raise",
    feature_axis: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Certificate:
    """Bound from below the inertia of every clustering of `data` with as many clusters as `labels`.

    Parameters
    ----------
    data : anything that `fit` takes.
    labels : one label for each row, from any tool: an array, a path to a .npy or zarr array, a
        `Result`, or the path of one. A `Result` of this data keeps the answer as its
        `certificate`, and shows the gap in its summary and plot.
    blocks : whether to add up the SDP bounds of blocks that cover the data, which is the tightest
        bound for clusters that overlap and by far the slowest. "auto" does so if it should take
        about a minute or less, "all" always, and "none" never.
    block_size : rows in each such block; larger is tighter and slower. Implies blocks="all".
    key, missing, feature_axis, storage_options, client, progress : as for `fit`.

    Examples
    --------
    >>> certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).optimal
    True
    """
    one_of("blocks", blocks, ("auto", "all", "none"))
    if block_size is not None:
        if blocks == "none":
            raise InputError('block_size does not apply to blocks="none". Leave one of them out.')
        blocks, block_size = "all", whole_number("block_size", block_size, 2)
    with computing_on(client, data, labels):
        source = open_source(data, Reading(key, missing, feature_axis, storage_options))
        given = open_labels(labels, source, storage_options)
    with Engine(client, progress) as engine:
        job = Job(source, engine, storage_options=storage_options)
        job.check(given)
        proof = prove(job, given, blocks, block_size)
    argument = max(proof.bounds, key=lambda name: proof.bounds[name])
    bound = proof.bounds[argument]
    certificate = Certificate(
        proof.inertia, bound, proof.optimal, argument, proof.bounds, _advice(proof)
    )
    if isinstance(labels, Result) and _same_data(labels, proof):
        labels.certificate = certificate
    return certificate


def _same_data(result: Result, proof: Proof) -> bool:
    """Whether the cost of these rows about the result's own centroids is the result's inertia."""
    clusters = proof.clusters
    if clusters.anchors.shape != result.centroids.shape:
        return False
    apart = squared_norms(clusters.anchors - result.centroids + clusters.offsets)
    cost = proof.inertia + float(clusters.sizes @ apart)
    return math.isclose(result.inertia, cost, rel_tol=1e-6, abs_tol=1e-24 * proof.clusters.unit**2)


def _advice(proof: Proof) -> str:
    if proof.optimal:
        return ""
    if not proof.blocks_solved:
        return (
            'To tighten the gap, solve every block with blocks="all" (--blocks all): roughly '
            f"{format_time(proof.block_seconds)} here, and less on more cores."
        )
    if proof.blocks_solved == 1:
        return "This is the SDP's bound on all the rows, so only better labels can narrow the gap."
    larger = min(2 * proof.block_size, int(proof.clusters.sizes.sum()))
    return (
        f"To tighten the gap, try larger blocks: block_size={larger} (--block-size {larger}) takes "
        "about three times as long. Better labels would narrow it too."
    )
