"""Make a result of what a job found, store it, and know a stored one for the same call's."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.api.jobs import files_of
from dslsdp.core.arrays import Array
from dslsdp.core.limits.offsets import Offsets
from dslsdp.core.preview import PREVIEW_ROWS, Preview
from dslsdp.core.scoring.routes import Routes
from dslsdp.engine.runner import log
from dslsdp.passes.captions import cheap_captions
from dslsdp.passes.checks import check_job
from dslsdp.passes.fingerprint import fingerprint
from dslsdp.passes.job import Job
from dslsdp.passes.labeller import Labeller
from dslsdp.passes.lazy import cached_labels, lazy_labels, partitioned
from dslsdp.passes.lift import Lifted
from dslsdp.passes.survey import Findings
from dslsdp.passes.variance import ColumnVariance
from dslsdp.results.history import History
from dslsdp.results.record import (
    BlockCounts,
    Clustering,
    ClusterProfile,
    Later,
    largest_and_smallest,
)
from dslsdp.results.store import arrays_of, as_clustering, attributes_of, read_result
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.rows import Source

if TYPE_CHECKING:
    import dask.array as da

# A fit keeps the ids and text of this many clusters, which is a report's table. In a
# table with few rows they lie so close together that it keeps those of many more, for a tree.
_CAPTIONED, _FEW_ROWS, _CAPTIONED_IN_FEW_ROWS = 256, 2**21, 2**16


def labeller_of(model: Clustering) -> Labeller:
    routes = None if model._groups is None else Routes(model._groups, model.settings["probes"])
    return Labeller(model._scaled_centroids, offsets=_rule(model.offsets), routes=routes)


def _rule(offsets: Array | None) -> Offsets | None:
    return Offsets(offsets) if offsets is not None and offsets.any() else None


def record(
    job: Job, lifted: Lifted, sample: Findings | None, recorded: dict[str, Any]
) -> Clustering:
    source, labeller, scales = job.source, lifted.labeller, job.scales
    preview = Preview(np.empty((0, 2)), np.empty(0, dtype=np.intp), np.empty((0, 2)))
    profile, units, distances = None, 1 if scales is None else scales, np.empty(0)
    exact = None
    if sample is not None:
        few = sample.few[:PREVIEW_ROWS]
        labels = replace(labeller, offsets=_rule(lifted.offsets)).label(few.rows, few.values)
        distances = labeller.scorer.distances(few.values, labels)
        if labeller.routes:
            exact = float(np.mean(labels == few.nearest(labeller.centroids).labels))
        own = units if source.p <= 2 else None  # the axes of so narrow a view are its columns
        view = (
            (few.values, labeller.centroids)
            if own is None
            else (few.values / own, labeller.centroids / own)
        )
        preview = Preview.of(view[0], labels, view[1])
        deviations = ColumnVariance.of(few.values, few.weights).deviations / units
        profile = ClusterProfile(lifted.typical, deviations, lifted.far)
        profile = _with_captions(profile, source, lifted.totals.sizes)
    make = (
        partial(lazy_labels, source, scales, labeller, lifted.chunk_hashes)
        if lifted.fetch_labels is None
        else partial(cached_labels, source.grid, lifted.fetch_labels())
    )
    stored_as_they_are = job.workspace and scales is None  # so the user gets a copy anyway
    return Clustering(
        labels=Later(source.grid.shape, partial(_made_like, source.partitions, make)),  # type: ignore[arg-type]
        centroids=labeller.centroids if stored_as_they_are else labeller.centroids / units,
        sizes=lifted.totals.sizes,
        inertia=lifted.totals.inertia,
        blocks=BlockCounts(),
        settings=recorded,
        source=source.name,
        columns=source.columns,
        warnings=(),
        _preview=preview,
        scales=scales,
        other_columns=source.other_columns,
        _profile=profile,
        offsets=lifted.offsets,
        _history=History.of(lifted.totals, distances),
        _files=files_of(source),
        passes=job.passes,
        exact_share=exact,
        _groups=labeller.routes.groups if labeller.routes else None,
        _fingerprint=replace(lifted.fingerprint, labels=sample.fingerprint.labels if sample else 0),
    )


def _made_like(partitions: Any, make: Any) -> "da.Array":
    return partitioned(make(), partitions)


def _with_captions(profile: ClusterProfile, source: Source, sizes: Array) -> ClusterProfile:
    count = _CAPTIONED_IN_FEW_ROWS if source.n <= _FEW_ROWS else _CAPTIONED
    rows = profile.rows(largest_and_smallest(sizes, count))
    return replace(profile, captions=cheap_captions(source, rows))


def published(job: Job, lifted: Lifted, result: Clustering) -> Clustering:
    if job.workspace is None:
        return result
    log.info("store: writing %s", job.workspace.out)
    stored = job.workspace.publish(
        lifted.name, attributes_of(result), arrays_of(result), ["labels"]
    )
    return _as_partitioned(as_clustering(stored), job.source)


def _as_partitioned(stored: Clustering, source: Source) -> Clustering:
    if source.partitions:
        stored.labels = partitioned(stored.labels, source.partitions)
    return stored


def earlier_result(job: Job, init: Aligned | None = None) -> Clustering | None:
    """The result at the job's `out`, if this very call made it. Finding that out takes a pass."""
    if not (job.workspace and job.workspace.has_result):
        return None
    stored, source = read_result(job.workspace.out), job.source
    check_job(job, init, briefly=True)
    assert stored._profile
    if fingerprint(job, init) != stored._fingerprint:
        job.workspace.reject_result("other rows")
    elif _with_captions(stored._profile, source, stored.sizes).captions != stored._profile.captions:
        job.workspace.reject_result("rows with other ids or text")
    else:
        return _as_partitioned(as_clustering(job.workspace.accept_result()), source)
    return None
