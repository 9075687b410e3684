"""`plan`: the price of a fit, from its metadata, a few chunks and a trial of the kernels."""

import warnings
from dataclasses import replace
from inspect import signature
from typing import Any

from dslsdp.api.fitting import fit
from dslsdp.api.jobs import started
from dslsdp.api.labels import open_labels, open_start
from dslsdp.api.running import checked_arguments, open_to_fit
from dslsdp.methods.fit.price import Price
from dslsdp.methods.fit.pricing import Hardware, price
from dslsdp.sources.rows import Source


def plan(
    data: Any,
    K: int,
    workers: int | None = None,
    *,
    bandwidth: float | str | None = None,
    worker_memory: int | str | None = None,
    **options: Any,
) -> Price:
    """Estimate the time, reads and memory of ``fit(data, K, **options)``, without running it.

    It reads the metadata and a few chunks, and times the kernels where the fit would run. It writes
    nothing to `out`. A zarr array with no chunks written will do, for data that does not exist yet.

    Parameters
    ----------
    data : path, array or data frame
        Anything that `fit` takes.
    K : int
        The number of clusters.
    workers : int, optional
        Price it for so many Dask workers, and start none. They are like those of the current
        cluster. Without one, each has one thread and one core's share of this machine's memory.
    bandwidth : float or str, optional
        The bytes a second that the store can give in all, such as "20GB". By default it is taken to
        keep up with the workers.
    worker_memory : int or str, optional
        The bytes that each worker has, such as "16GiB".
    **options
        Any keywords of `fit`.

    Returns
    -------
    Price
        It has `seconds`, `passes`, `bytes_read`, `worker_bytes`, `driver_bytes`, `core_hours`,
        `chart_values`, `stages` and `warnings`, and prints as a table.

    Examples
    --------
    >>> price = plan([[0.0], [1.0], [10.0], [11.0]], 2)
    >>> [stage.name for stage in price.stages], price.passes
    (['survey', 'start', 'search', 'label'], 1)
    """
    given = signature(fit).bind(data, K, **options)
    given.apply_defaults()
    settings, reading, output = checked_arguments(given.arguments)
    hardware, output = Hardware(workers, bandwidth, worker_memory), output.unstored
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* were never written")  # the price says so
        reading = output.opening(reading)
        source = open_to_fit(data, replace(reading, only_priced=True), settings)
    if settings.init:
        open_labels(options["init"], source, reading)
    if settings.start:
        open_start(options["start"], source, settings.K, reading)
    with started(source, {}, reading, output) as job:
        return noting_filters(price(job, settings, reading.scale, hardware), source)


def noting_filters(found: Price, source: Source) -> Price:
    """Only a pass could count the rows that match."""
    note = "Every row is priced as if it matched the filters, so the job may take much less."
    return replace(found, notes=(*found.notes, note)) if source.filtered else found
