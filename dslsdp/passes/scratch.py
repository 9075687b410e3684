"""Storage that the driver and every worker share, for the files of a shuffle."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import dask.config

from dslsdp.errors import StorageError
from dslsdp.location import Location
from dslsdp.passes.job import Job
from dslsdp.results.workspace import digest
from dslsdp.sources.staging import temporary_folder
from dslsdp.storage.concurrency import tidying
from dslsdp.storage.ranges import each


def chosen_scratch(job: Job) -> Location | None:
    chosen = dask.config.get("dslsdp.scratch", None)
    return Location.of(chosen, job.storage_options) if chosen else None


@contextmanager
def scratch(job: Job, usual: Location | None = None) -> Iterator[Location | None]:
    """An empty folder that every worker shares, if there is one. It is removed afterwards."""
    if chosen := chosen_scratch(job):
        # Named after `out`, so that a resumed job clears what a killed one left.
        name = digest(repr(job.workspace.out).encode()) if job.workspace else uuid.uuid4().hex
        folder = chosen / f"dslsdp-{name}"
        folder.remove()
    elif usual:
        folder = usual
    elif job.workspace:
        folder = job.workspace.scratch / uuid.uuid4().hex
    else:
        parent = temporary_folder()
        with parent.explained("make a scratch folder in"):  # one that only this user can read
            folder = Location.of(tempfile.mkdtemp(prefix="dslsdp-", dir=parent.url))
    failed = True
    try:
        with job.engine.writing():
            yield None if unshared(job, folder) else folder
        failed = False
    finally:
        with tidying(failed):
            folder.remove()


def unshared(job: Job, folder: Location) -> dict[str, str]:
    """The workers that cannot read and write a file that the driver puts in `folder`."""
    marker = folder / f"{uuid.uuid4().hex}.probe"
    marker.write(b"driver")
    failed = True
    try:
        complaints, failed = job.engine.complaints(partial(_touch, marker)), False
        return complaints
    finally:
        with tidying(failed):
            probes = [folder / name for name in folder.children() if name.startswith(marker.name)]
            each(folder, Location.remove, probes)


def _touch(marker: Location) -> None:
    if not marker.exists():
        raise StorageError(f"It does not find {marker}.")
    # A file of its own, since Google Cloud Storage allows one write a second to any one object.
    marker.with_name(f"{marker.name}-{uuid.uuid4().hex}").write(b"worker")
