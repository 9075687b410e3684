"""`certify`: could any clustering be better than these labels, and by how much?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from dask.utils import format_time

from dslsdp.api.jobs import Output, open_data, started
from dslsdp.api.labels import as_result, open_labels
from dslsdp.api.reading import Asked, Rows, as_fitted, how_read
from dslsdp.api.recording import record
from dslsdp.api.result import Result
from dslsdp.core.distances import squared_norms
from dslsdp.errors import InputError
from dslsdp.methods.proofs.block_bounds import MOST_BOUNDED, Goal
from dslsdp.methods.proofs.block_sum import BlockSum
from dslsdp.methods.proofs.proving import Proof, prove
from dslsdp.passes.checks import check_job
from dslsdp.passes.variance import standard_scales
from dslsdp.results.certificate import Certificate
from dslsdp.results.record import Clustering
from dslsdp.sdp.deadline import now
from dslsdp.settings import Limits, one_of, whole_number
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source

# A gap below this needs no advice on how to tighten it.
_CLOSE_ENOUGH = 1e-4


def certify(
    data: Any,
    labels: Any,
    *,
    gap: float | None = None,
    seconds: float | None = None,
    confidence: float | None = None,
    blocks: str = "auto",
    block_size: int | None = None,
    seed: int = 0,
    weights: Any = None,
    metric: str | None = None,
    scale: str | None = None,
    columns: Sequence[str] | None = None,
    dimensions: int | None = None,
    filters: Any = None,
    key: str | None = None,
    missing: str | None = None,
    feature_axis: int | str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Certificate:
    """Bound from below the inertia of every clustering with as many clusters as `labels`.

    It chooses the argument that should prove the most in the time allowed, and warns at the start
    if the goal is out of reach. Ctrl-C while blocks are being solved gives the best bound so far.

    Parameters
    ----------
    data : path, array or data frame
        Anything that `fit` takes.
    labels : array-like, Result or path
        One label for each row, from any tool. A `Result` of this data keeps the answer as its
        `certificate`, and shows the gap in its summary and plot. A masked, missing or negative
        label is an error, unless its row is skipped or has no weight.
    gap : float, optional
        Go on tightening until the gap is this small, such as 0.01. If that is out of reach, it
        warns and sets itself a time limit. It also warns before any step of over ten minutes.
    seconds : float, optional
        Go on tightening, and end within this time. No pass over the data is cut short, and the two
        that every bound needs are always made. A `block_size` that is too large for the time is
        lowered, with a warning.
    confidence : float, optional
        For data too large to solve every block, such as 0.99. The bound comes from a sample of the
        blocks and holds with this probability, so it is not a proof.
    blocks : {"auto", "all", "none"}, default="auto"
        Whether to add up the SDP bounds of blocks that cover the data. That is the tightest bound
        for clusters that overlap, and by far the slowest. With "auto" it is done if it should take
        about a minute or less.
    block_size : int, optional
        The rows in each block. Larger blocks are tighter and slower. It implies ``blocks="all"``.
    seed : int, default=0
        With `confidence`, it draws the blocks.
    weights, metric, scale, columns, dimensions, filters : optional
        The problem, as for `fit`. A `Result` brings its own, except for weights that were an array.
    key, missing, feature_axis, encoding, storage_options : optional
        How to read the data, as for `fit`. A `Result` brings its own.
    client, progress : optional
        Where to run and what to show, as for `fit`.

    Returns
    -------
    Certificate
        The bound, the gap and a verdict.

    Examples
    --------
    >>> certify([[0.0], [1.0], [10.0], [11.0]], [0, 0, 1, 1]).optimal
    True
    """
    began, goal = now(), _checked(Goal(blocks, block_size, gap, seconds, confidence, seed))
    output = Output(client=client, progress=progress)
    reading = output.opening(
        Reading(
            key,
            missing or "raise",
            feature_axis,
            storage_options,
            columns,
            weights,
            metric or "euclidean",
            scale,
            filters=filters,
            dimensions=dimensions,
            encoding=encoding,
        )
    )
    labels = as_result(labels, reading)
    model = labels if isinstance(labels, Clustering) else None
    if model:
        _check_problem(model, metric=metric, scale=scale, dimensions=dimensions)
        asked = Asked(key, missing, feature_axis, storage_options, filters, weights, encoding)
        source, reading = _open_as_fitted(model, data, asked, columns, output)
    else:
        source = open_data(data, reading)
    source = replace(source, layout=replace(source.layout, exact=True))
    given = open_labels(labels, source, reading)
    sizes = {name: model.settings.get(name) if model else None for name in ("size_min", "size_max")}
    goal = replace(goal, limits=Limits.of(sizes["size_min"], sizes["size_max"], source.n))
    with started(source, {}, reading, output) as job:
        check_job(job, given)
        if model and model.scales is not None:
            job = replace(job, scales=model.scales)
        elif scale:
            job = replace(job, scales=standard_scales(job))
        proof, better = prove(job, given, goal, began), None
        if proof.better:
            settings = {
                "K": len(proof.clusters.sizes),
                "method": "certify",
                **how_read(source, reading),
            }
            better = Result(**vars(record(job, proof.better, None, settings)))
    argument = max(proof.bounds, key=lambda name: proof.bounds[name])
    certificate = Certificate(
        proof.inertia,
        proof.bounds[argument],
        proof.optimal,
        argument,
        proof.bounds,
        _advice(proof, goal, source),
        K=len(proof.clusters.sizes),
        rows=int(proof.clusters.sizes.sum()),
        confidence=goal.confidence if argument == "confidence" else None,
        better=better,
        within_limits=proof.work.within_limits and argument in ("blocks", "confidence"),
        **sizes,
    )
    if model and _same_data(model, proof):
        model.certificate = certificate
    return certificate


def _checked(goal: Goal) -> Goal:
    one_of("blocks", goal.blocks, ("auto", "all", "none"))
    limits = {
        "gap": (1, "from 0 to below 1, such as 0.01"),
        "seconds": (math.inf, "above 0"),
        "confidence": (1, "between 0 and 1, such as 0.99"),
    }
    for name, (limit, wanted) in limits.items():
        if (value := getattr(goal, name)) is not None:
            number = isinstance(value, Real) and not isinstance(value, bool)
            if not (number and (0 < value < limit or (name, value) == ("gap", 0))):
                raise InputError(f"{name} must be a number {wanted}; got {value!r:.40}.")
            goal = replace(goal, **{name: float(value)})  # type: ignore[arg-type]
    for name in (*limits, "block_size"):
        if goal.blocks == "none" and getattr(goal, name) is not None:
            raise InputError(f'{name} does not apply to blocks="none". Leave one of them out.')
    if goal.confidence and goal.blocks == "all":
        raise InputError('confidence does not apply to blocks="all". Leave one of them out.')
    if whole_number("seed", goal.seed, 0) and not goal.confidence:
        raise InputError("seed does not apply without confidence. Leave it out.")
    if goal.block_size is None:
        return goal
    return replace(goal, blocks="all", block_size=whole_number("block_size", goal.block_size, 2))


def _check_problem(model: Clustering, **given: Any) -> None:
    for name, value in given.items():
        fitted = model.settings.get(name, "euclidean" if name == "metric" else None)
        if value not in (None, fitted):
            raise InputError(
                f"The result was fitted with {name}={fitted!r}. Leave {name} out, or pass "
                "result.labels to judge its labels on another problem."
            )


def _open_as_fitted(
    model: Clustering, data: Any, asked: Asked, columns: Sequence[str] | None, output: Output
) -> tuple[Source, Reading]:
    """The data, with the weights, metric and scales of the fit. Its features may be others."""
    if asked.weights is None and (weights := model.settings.get("weights")):
        if weights is True:
            raise InputError(
                "The result was fitted with weights. Pass the same ones as weights= (--weights)."
            )
        asked = replace(asked, weights=weights)
    reading = output.opening(as_fitted(model, data, asked, Rows.FITTED))
    if columns is not None:
        reading = replace(reading, columns=columns, fitted=False)
    try:
        source = open_data(data, reading)
    except InputError:
        if model.scales is not None or model.other_columns or columns is not None:
            raise
        source = open_data(data, replace(reading, columns=None))  # labels for other features
    if model.scales is not None and (source.p, source.columns or model.columns) != (
        len(model.scales),
        model.columns or source.columns,
    ):
        raise InputError(
            f"{source.name} does not have the columns that the result scaled. Pass those."
        )
    return source, reading


def _same_data(result: Clustering, proof: Proof) -> bool:
    """Without a fingerprint, the rows must cost the result's inertia about its centroids."""
    if fitted := result._fingerprint:
        return (fitted.rows, fitted.weights) == (proof.fingerprint.rows, proof.fingerprint.weights)
    clusters = proof.clusters
    if clusters.anchors.shape != result.centroids.shape:
        return False
    apart = squared_norms(clusters.anchors - result._scaled_centroids + clusters.offsets)
    cost = proof.inertia + float(clusters.masses @ apart)
    rounding = 1e-12 * clusters.unit
    if result.settings.get("metric") == "cosine":  # the fit may have had its unit rows in float32
        rounding = float(np.finfo(np.float32).eps) * math.sqrt(clusters.masses.sum())
    return math.isclose(math.sqrt(result.inertia), math.sqrt(cost), rel_tol=5e-7, abs_tol=rounding)


def _advice(proof: Proof, goal: Goal, source: Source) -> str:
    work, K = proof.work, len(proof.clusters.sizes)
    if proof.optimal:
        return ""
    left_out = (
        "The certificate and the principal variances are left out for wide sparse rows. "
        * source.layout.sparse
    )
    if K > MOST_BOUNDED:
        return (
            f"{left_out}Blocks are left out, since they can bound at most {MOST_BOUNDED} clusters."
        )
    if work.interrupted:
        return "Stopped early: this is the best bound so far."
    close = _CLOSE_ENOUGH if goal.gap is None else goal.gap
    if (bound := max(proof.bounds.values())) >= proof.inertia * (1 - close):
        return ""
    if proof.better and bound >= proof.better.totals.inertia * (1 - _CLOSE_ENOUGH):
        return "That clustering all but meets the bound, so only better labels can narrow the gap."
    if not work.started and work.out_of_time:
        return "The first two passes over the data took all the time. More may tighten the gap."
    if not work.started and isinstance(work, BlockSum):
        wait = format_time(work.seconds(work.m, work.rounds))
        return (
            f'{left_out}To tighten the gap, solve every block with blocks="all" (--blocks all): '
            f"roughly {wait} here, and less on more cores. Or solve a few, with confidence=0.99."
        )
    if not goal.open_ended:
        return "To tighten the gap, allow more time, such as seconds=60."
    if work.out_of_time or work.hurried or (work.deadline < math.inf and work.m < work.most_rows):
        return "More time may tighten the gap."
    return "This is as tight as these SDPs get, so only better labels can narrow the gap."
