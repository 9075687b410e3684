"""The course of a fit: what it needs to start, and which method gives the first centroids."""

from dataclasses import replace

from dask.utils import format_bytes

from dslsdp.core.arrays import Array
from dslsdp.engine.memory import memory_limit
from dslsdp.errors import InputError
from dslsdp.methods.default.hierarchical import hierarchical_start
from dslsdp.methods.default.polish import run_steps
from dslsdp.methods.default.refinement import finish
from dslsdp.methods.efforts import EFFORTS, plain_sample_rows
from dslsdp.methods.paper.multi_epoch import me_sl
from dslsdp.methods.paper.single_sketch import bcsl, full_sdp, mr_wsl, sl, wsl
from dslsdp.methods.setup import Estimate, Setup
from dslsdp.passes.checks import check_block, check_job
from dslsdp.passes.job import Job
from dslsdp.passes.lift import Labeller, Lifted
from dslsdp.passes.subproblems import Groups
from dslsdp.passes.survey import survey, with_distinct_rows
from dslsdp.passes.variance import standard_scales
from dslsdp.sdp.local_solver import MOST_ARRANGED
from dslsdp.settings import Settings
from dslsdp.sources.per_row import Aligned
from dslsdp.sources.rows import Source

_METHODS = {"me-sl": me_sl, "sl": sl, "bcsl": bcsl, "wsl": wsl, "mr-wsl": mr_wsl, "sdp": full_sdp}
# The most copies of the sample, and of the centroids, that the driver has at once.
_SAMPLE_COPIES, _CENTROID_COPIES = 3, 12


def cluster(setup: Setup, start: Array | None = None) -> tuple[Estimate, Lifted]:
    """The first centroids and the last lift. `start` is in the data's units."""
    job, settings = setup.job, setup.settings
    if start is not None:
        estimate = Estimate(Labeller(start if job.scales is None else start * job.scales))
    elif settings.effort == "thorough" and settings.automatic:
        # It goes on from the normal effort's answer, so that it is never worse.
        normal = replace(settings, effort="normal")
        before = set_up(replace(job, workspace=None), normal, sample_size(job.source, normal), None)
        estimate, lifted = cluster(replace(before, groups=setup.groups))
        estimate = replace(estimate, labeller=Labeller(lifted.labeller.centroids), others=[])
        setup = replace(setup, settings=replace(settings, start=True))
    else:
        method = (
            _METHODS[settings.method] if _by_blocks(job.source, settings) else hierarchical_start
        )
        estimate = method(setup)
    return estimate, run_steps(job, [finish(setup, estimate)])[0]


def _by_blocks(source: Source, settings: Settings) -> bool:
    """A block needs 8 K rows, and a dense centroid for each cluster."""
    return not settings.automatic or not (
        settings.K > MOST_ARRANGED or source.layout.sparse or settings.start
    )


def sample_size(source: Source, settings: Settings) -> int:
    """Enough rows to place every centroid, and to fill a first wave of blocks."""
    K, m = settings.K, settings.rows_per_block(source.n, source.p)
    if settings.refine:
        rows = EFFORTS[settings.effort].sample_rows(source.n, K, source.row_numbers)
    else:
        rows = plain_sample_rows(K, source.row_numbers)
    return max(rows, 4 * m) if _by_blocks(source, settings) else rows


def plan(source: Source, settings: Settings, centroids: int = 0) -> int:
    """The rows of the sample; or an error, if the driver cannot hold that and the `centroids`."""
    rows = sample_size(source, settings)
    need = 8 * _CENTROID_COPIES * (centroids or settings.K) * source.p
    need += (
        _SAMPLE_COPIES * min(rows, source.n) * source.row_numbers * source.reader.bytes_per_value
    )
    if need > memory_limit() and settings.automatic:
        raise InputError(
            f"K={settings.K:,} with {source.p:,} columns needs about {format_bytes(need)} in this "
            f"process, which has {format_bytes(memory_limit())}. Choose a smaller K or p."
        )
    return rows


def set_up(
    job: Job, settings: Settings, rows: int, scale: str | None, init: Aligned | None = None
) -> Setup:
    """Survey the data, which is the first pass; or the second, after one for the scales."""
    _block_size(job, settings, job.source.n)
    check_job(job, init)
    if scale:
        job = replace(job, scales=standard_scales(job))
    sample = survey(job, rows, settings.seed, init)
    m = _block_size(job, settings, sample.valid)
    sample = with_distinct_rows(job, sample, settings.K)
    groups = Groups(job.engine, settings.seed)
    return Setup(job, settings, EFFORTS[settings.effort], sample, groups, m, init)


def _block_size(job: Job, settings: Settings, n: int) -> int:
    m = settings.rows_per_block(n, job.source.p)
    if _by_blocks(job.source, settings):
        cure = "Use the default method" if settings.method == "sdp" else "Lower block_size or gamma"
        at_once = n // m if settings.method == "me-sl" else 1
        check_block(
            job, m, settings.solver, at_once, f"{cure}; a few hundred rows a block is usual."
        )
    return m
