"""Where a pass leaves its values for each row: in the job's `out`, or else with the driver."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError
from dslsdp.passes.job import Job
from dslsdp.passes.lift import can_keep_labels
from dslsdp.results.record import Later
from dslsdp.results.store import RowFolder, Stored

if TYPE_CHECKING:
    import dask.array as da

_PASS = "rows"


def check_room(job: Job) -> None:
    if not job.workspace and not can_keep_labels(job.source):
        raise InputError(
            f"{job.source.name} has {job.source.n:,} rows, too many to keep an answer for each in "
            "this process. Give out= (--out), from which a stopped job also resumes."
        )


@dataclass(frozen=True)
class Sink:
    """`entries` has the name of each array, and the shape of one row's entry."""

    entries: dict[str, tuple[int, ...]]
    folders: list[RowFolder]

    @classmethod
    def of(cls, job: Job, **entries: tuple[int, ...]) -> "Sink":
        workspace = job.workspace
        return cls(
            entries,
            [workspace.row_folder(_PASS, *own) for own in entries.items()] if workspace else [],
        )

    def put(self, number: int, *arrays: Array) -> list[Array]:
        """One chunk's. Returns those that must go to the driver."""
        for folder, values in zip(self.folders, arrays, strict=False):
            folder.write(number, values)
        return [] if self.folders else list(arrays)

    def closed(
        self, job: Job, root: dict[str, Any], arrays: dict[str, Array], returned: list[Array]
    ) -> Stored:
        """The result, which is published if there is an `out`. `put` has `returned` these."""
        if job.workspace:
            return job.workspace.publish(_PASS, root, arrays, list(self.entries))
        by_row = {}
        for place, (name, entry) in enumerate(self.entries.items()):
            values = np.concatenate(returned[place :: len(self.entries)])
            by_row[name] = in_memory(values.reshape(job.source.grid.shape + entry))
        return Stored(root, arrays, by_row)


def in_memory(values: Array, dtype: Any = None) -> Later:
    return Later(values.shape, partial(_lazy, values, dtype or values.dtype))


def _lazy(values: Array, dtype: Any) -> "da.Array":
    import dask.array as da

    return da.from_array(values, ("auto",) + (-1,) * (values.ndim - 1), name=False).astype(dtype)
