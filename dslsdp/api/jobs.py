"""Opening the data, and starting a job on it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dslsdp.engine.progress import watching
from dslsdp.engine.runner import Engine, compute_on, log
from dslsdp.errors import InputError, printable
from dslsdp.location import Location
from dslsdp.passes.checks import check_device
from dslsdp.passes.job import Job
from dslsdp.results.workspace import Workspace
from dslsdp.settings import one_of
from dslsdp.sources.columns import listing
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import Source, open_source


@dataclass(frozen=True)
class Output:
    """The keywords that say where a job runs and where its result goes."""

    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    client: Any = None
    progress: bool | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        one_of("overwrite", self.overwrite, (True, False))
        if self.device is not None:  # it may be one of torch's own objects
            object.__setattr__(self, "device", str(self.device))
        if self.overwrite and self.out is None:
            raise InputError("overwrite does not apply without out. Give a path, or leave it out.")

    def opening(self, reading: Reading) -> Reading:
        """`reading`, with a way to compute the sizes of a Dask collection where the job runs."""
        return replace(reading, compute=partial(compute_on, self.client), progress=self.progress)

    def check_spares(self, stored: Location | None, being: str = "applied") -> None:
        """Refuse an `out` that would harm the `stored` result that the job works from."""
        out = None if self.out is None else Location.of(self.out)
        if out and stored and out.overlaps(stored):
            raise InputError(
                f"out ({out}) overlaps the result that is being {being}, which must stay as it is "
                "so that the job can be run again. Choose another path."
            )

    @property
    def unstored(self) -> "Output":
        return replace(self, out=None, overwrite=False)


def open_data(data: Any, reading: Reading) -> Source:
    """Some kinds are rewritten as they are opened, which can take a while."""
    with watching("open", reading.progress):
        source = open_source(data, reading)
    facts = {
        "data": source.name,
        **files_of(source),
        "columns": listing(source.selected or ()) or f"{source.p:,}, with no names",
        "columns not used": listing(source.other_columns),
    }
    for name, value in facts.items():
        if value:
            log.info("%s: %s", name, printable(value))
    return source


def check_apart(out: Location, source: Source) -> None:
    if any(map(out.overlaps, source.locations)):
        raise InputError(f"{out} overlaps the input ({source.name}). Choose another path.")


def files_of(source: Source) -> dict[str, str]:
    """There may be too many to keep every name."""
    named = {"files": source.files, "left out": source.other_files}
    return {title: listing(names) for title, names in named.items() if names}


@contextmanager
def started(
    source: Source, recorded: dict[str, Any], reading: Reading, output: Output, hold: bool = True
) -> Iterator[Job]:
    with ExitStack() as stack:
        workspace = None
        if output.out is not None:
            out = Location.of(output.out, reading.storage_options)
            workspace = stack.enter_context(Workspace(out, source, recorded, output.overwrite))
        download = bool(source.reader.location and not source.reader.location.local)
        engine = stack.enter_context(Engine(output.client, output.progress, download))
        hold = hold or source.reader.computed
        job = Job(source, engine, workspace, reading.storage_options, hold, device=output.device)
        check_device(job)
        yield job
