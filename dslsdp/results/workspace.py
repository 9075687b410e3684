"""A job's hold on its `out`: refusing, resuming, saving progress, and publishing the result.

Everything is first written below `out/work`. One write of the group's metadata then switches
`load` to the new result, which is copied into place afterwards. So at every moment, on a disk or
an object store, `load` finds either the whole of the old result or the whole of the new.
"""

import hashlib
import json
import math
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.core.fingerprint import Fingerprint
from dslsdp.errors import InputError, StorageError
from dslsdp.location import PARTIAL, Location
from dslsdp.results.conditional import attempts, change, versioned
from dslsdp.results.journal import Journal
from dslsdp.results.locking import lock_folder
from dslsdp.results.store import (
    ARRAYS,
    DIMENSIONS,
    METADATA,
    RowFolder,
    Stored,
    arrays_in,
    read_json,
    read_root,
    read_stored,
    root_content,
    tagged_root,
    write_array,
)
from dslsdp.sources.rows import Source
from dslsdp.storage.concurrency import tidying
from dslsdp.storage.ranges import each
from dslsdp.storage.remote import Stat

# Files copied into place between two checks that no other job has taken over.
_COPY_BATCH = 512
# Saving progress can do another job no harm, so that check is made only this often, in seconds.
_GUARD_EVERY = 2
# A file of an array: its metadata, a chunk, or a hidden one such as a write that was cut short.
_OF_AN_ARRAY = re.compile(r"[^/]+/(zarr\.json|c/.*|\..*)")


def digest(*parts: Any) -> str:
    """Of some bytes or arrays, which are not copied."""
    found = hashlib.sha256()
    for number, part in enumerate(parts):
        found.update(b"\0" * bool(number))
        found.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).ravel().data)
    return found.hexdigest()[:20]


def stopped_state(out: Location) -> bytes | None:
    """What the unfinished job at `out` has saved of its state, if anything."""
    job = read_json(out / "work" / "job.json")
    return (out / "work" / job["id"] / "state").read() if job else None


def _same_problem(*settings: dict[str, Any]) -> bool:
    """A job may be finished under another budget than it began with."""
    first, second = (each | {"seconds": None, "max_passes": None} for each in settings)
    return first == second


class Workspace:
    """Use as a context manager, then call `begin` once the data's fingerprint is known.

    If it `has_result` of the same call already, accept or reject that first.
    """

    def __init__(
        self, out: Location, source: Source, settings: dict[str, Any], overwrite: bool
    ) -> None:
        self.out, self._source, self._overwrite = out, source, overwrite
        grid = source.grid
        names = json.dumps([source.columns, source.other_columns, source.dimensions]).encode()
        described = settings | {"shape": [*grid.shape, source.p], "names": digest(names)}
        self._recipe = digest(json.dumps(described, sort_keys=True).encode())
        self._settings = json.loads(json.dumps(described | {"chunks": grid.cell}))
        self._guarded = -math.inf
        self._owner = uuid.uuid4().hex
        self._job_file = out / "work" / "job.json"
        self._lock: int | None = None
        self._created = self._new_folder = self._afresh = False
        self.id = ""

    def __enter__(self) -> "Workspace":
        root, _, job = self._refuse_foreign()
        try:
            if self.out.local:
                self._take_lock()
                root, _, job = self._look()
            self._found = root or {}, job
            self._refuse_earlier_work(root, job)
            if root is None:
                self._created = True
                change(self.out / METADATA, None, root_content(self.out, {"complete": False}))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # A job that stops before it has any progress to keep leaves things as it found them.
        try:
            with tidying(failed=True), suppress(OSError):
                if self._created and self.out.children() in ([], [METADATA]):
                    (self.out / METADATA).remove()
                    if self._new_folder:
                        os.rmdir(self.out.url)
        finally:  # even after a second Ctrl-C
            if self._lock is not None:
                os.close(self._lock)
                self._lock = None

    def _together(self, *steps: Callable[[], Any]) -> list[Any]:
        return each(self.out, lambda step: step(), steps)

    def _look(self) -> list[Any]:
        """The root, its version, and the claim of the last job, if there are any."""
        looks = partial(tagged_root, self.out), partial(read_json, self._job_file)
        root, job = self._together(*looks)
        return [*root, job]

    def _refuse_foreign(self) -> list[Any]:
        """Returns `_look`."""
        out = self.out
        _, is_file, names, seen = self._together(
            self._refuse_overlap, out.is_file, out.children, self._look
        )
        if is_file or (any(not name.startswith(PARTIAL) for name in names) and seen[0] is None):
            raise StorageError(
                f"{out} exists and is not a dslsdp result, so it will not be replaced, even with "
                "overwrite. Choose another path, or remove it yourself."
            )
        return seen

    def _refuse_overlap(self) -> None:
        source, out = self._source, self.out
        if source.path and not out.overlaps(source.path):
            source = replace(source, path=None)  # which spares the requests that find what it is
        for data in source.locations:
            if out.overlaps(data):
                raise InputError(f"out ({out}) overlaps the input ({data}). Choose another path.")

    def _take_lock(self) -> None:
        """On a disk, a lock that ends with the process. Elsewhere the newest job takes over."""
        with self.out.explained("create"):
            self._new_folder = not os.path.exists(self.out.url)
            os.makedirs(self.out.url, exist_ok=True)
            try:
                self._lock = lock_folder(self.out.url)
            except BlockingIOError:
                raise StorageError(
                    f"Another job is writing to {self.out}. Wait for it, or choose another path."
                ) from None

    def _refuse_earlier_work(self, root: Any, job: Any) -> None:
        if self._overwrite or root is None:
            return
        if root["complete"]:
            if root.get("recipe") != self._recipe or root["id"] != self._found[0].get("id"):
                raise self._occupied("other data, names, settings or budget")
        elif job is not None and not _same_problem(job["settings"], self._settings):
            changes = ", ".join(
                f"{name} was {job['settings'].get(name)}, now {value}"
                for name, value in self._settings.items()
                if job["settings"].get(name) != value
            )
            raise self.mismatch(f"other settings ({changes})")

    def _occupied(self, what: str) -> StorageError:
        return StorageError(
            f"{self.out} already holds a result, of {what}. Pass overwrite=True (--overwrite) to "
            "replace it, or choose another path."
        )

    @property
    def has_result(self) -> bool:
        """Whether `out` has a result of these settings, which is not to be replaced.

        One whose job was stopped as it tidied up has been replaced already.
        """
        root, job = self._found
        wanted = not self._overwrite or (job is not None and job["id"] == root.get("id"))
        return wanted and root.get("recipe") == self._recipe

    def reject_result(self, what: str) -> None:
        if not self._overwrite:
            raise self._occupied(what)

    def accept_result(self) -> Stored:
        """The result, once whatever its job left undone has been done."""
        root, version, job = self._look()
        if not root or root.get("id") != self._found[0]["id"]:
            raise self._occupied("another job")
        if job is not None and job["id"] == root["id"]:
            files = self._claim(job, root, version)
            self._guard()
            self._clear(files)
        return read_stored(self.out)

    def mismatch(self, what: str) -> StorageError:
        return StorageError(
            f"{self.out} holds an unfinished job with {what}. Run that job again to finish it, or "
            "pass overwrite=True (--overwrite) to start afresh."
        )

    def saved_state(self) -> bytes | None:
        """That of an earlier run of this job, which `begin` will then take over."""
        return stopped_state(self.out) if self.resumes else None

    @property
    def resumes(self) -> bool:
        return self._is_resumable(*self._found)

    def forget_work(self) -> None:
        """Start afresh, whatever an earlier run has left."""
        self._afresh = True

    def _is_resumable(self, root: Any, job: Any) -> bool:
        unfinished = job is not None and job["id"] != (root or {}).get("id")
        return unfinished and not self._afresh and _same_problem(job["settings"], self._settings)

    def save_state(self, content: bytes) -> None:
        self._guard_now_and_then()
        (self._own / "state").write(content)

    def begin(self, rows: Fingerprint) -> None:
        """Claim `out` for this job, with the work that an earlier run of it has done on them."""
        root, version, job = self._look()
        self._refuse_earlier_work(root, job)
        resumed = self._is_resumable(root, job)
        if resumed and job.get("rows") != str(rows):
            if not self._overwrite:
                raise self.mismatch("other data")
            resumed = False
        own = job["id"] if resumed else uuid.uuid4().hex
        files = self._claim(
            {"id": own, "settings": self._settings, "rows": str(rows)}, root, version
        )
        others = {name.partition("/")[0] for name in files} - {self.id, "job.json"}
        self._remove(self.out / "work", files, [*others, f"{self.id}/scratch"])

    def _claim(self, job: dict[str, Any], root: Any, version: str | None) -> dict[str, Stat]:
        """Take over from any other job, and finish its move. Returns the files of `work`."""
        self.id = job["id"]
        self._job_file.write(json.dumps(job | {"owner": self._owner}).encode())
        self._created, self._guarded = False, time.monotonic()
        root, files = self._together(
            partial(self._fenced_root, root, version), (self.out / "work").stats
        )
        if root.get("pending"):
            self._move_into_place(root)
        return files

    def _fenced_root(self, root: dict[str, Any] | None, version: str | None) -> dict[str, Any]:
        """The root, rewritten so that any write to it that an earlier job has begun will fail.

        `version` was seen just before the claim, which stands in for the first guard.
        """
        if not versioned(self.out):
            return read_root(self.out) or {}
        for _ in attempts(self.out, "claim"):
            root = root or {"complete": False}
            content = root_content(self.out, root | {"writer": self._owner})
            if change(self.out / METADATA, version, content):
                break
            root, version = tagged_root(self.out)
            self._guard()
        return root or {}

    def _switch(self, root: dict[str, Any], seen: Stat | None) -> None:
        """The root was `seen` before the guard, so a job that takes over later will change it."""
        make = partial(root_content, self.out, root | {"writer": self._owner})
        for _ in attempts(self.out, "write"):  # the guard finds whether another job is the cause
            content = self._together(self._guard, make)[1]
            if change(self.out / METADATA, seen.tag if seen else None, content):
                return
            seen = (self.out / METADATA).stat()

    def _remove(self, folder: Location, seen: dict[str, Stat], names: Iterable[str]) -> None:
        """Remove those of the `seen` files that are at or below `names`, and no later job's."""
        starts = tuple(f"{name}/" for name in names)
        if not (files := [file for file in seen if f"{file}/".startswith(starts)]):
            return
        self._guard()
        if versioned(folder):
            each(folder, lambda file: change(folder / file, seen[file].tag, None), files)
        else:
            each(folder, Location.remove, [folder / start[:-1] for start in starts])

    def _guard(self) -> None:
        if (read_json(self._job_file) or {}).get("owner") != self._owner:
            raise StorageError(
                f"Another job has taken over {self.out}, so this one stops. Give each its own path."
            )
        self._guarded = time.monotonic()

    def _guard_now_and_then(self) -> None:
        if self.out.local or time.monotonic() - self._guarded > _GUARD_EVERY:
            self._guard()

    def _clear(self, seen: dict[str, Stat]) -> None:
        """Remove `work`, whose files are `seen`. The claim goes last: it lets a rerun finish."""
        work = self.out / "work"
        self._remove(work, seen, {name.partition("/")[0] for name in seen} - {"job.json"})
        if versioned(work):
            change(self._job_file, seen["job.json"].tag, None)
        else:
            self._guard()
            work.remove()

    @property
    def _own(self) -> Location:
        return self.out / "work" / self.id

    @property
    def scratch(self) -> Location:
        return self._own / "scratch"

    @property
    def lasting_scratch(self) -> Location:
        """For files that a resumed job goes on from."""
        return self._own / "shuffle"

    def journal(self, name: str, record: Any) -> Journal:
        return Journal(self._own / "journal" / name, record, self._guard_now_and_then)

    def row_folder(self, name: str, array: str, entry: tuple[int, ...] = ()) -> RowFolder:
        """Where the pass called `name` writes that array."""
        self._guard_now_and_then()
        folder = RowFolder(self._own / name / array, self._source.grid, self.id, entry)
        folder.create(self._source.dimensions, self._owner)
        return folder

    def drop_labels(self, name: str) -> None:
        """With no condition: a job that takes over has no use for these labels either."""
        self._guard()
        (self._own / name).remove()

    def publish(
        self, name: str, attributes: dict[str, Any], arrays: dict[str, Array], by_row: list[str]
    ) -> Stored:
        """Make these the result at `out`, with the arrays `by_row` of the pass called `name`."""
        staged, grid = self._own / name, self._source.grid
        _, files, seen = self._together(self._guard, staged.files, (self.out / METADATA).stat)
        for array in by_row:
            chunks = sum(file.startswith(f"{array}/c/") and PARTIAL not in file for file in files)
            if chunks != len(grid):
                raise StorageError(
                    f"Only {chunks} of {len(grid)} label chunks reached {self.out}. Check that "
                    f"every worker sees the same storage there, delete {self._own}, and run the "
                    "job again."
                )

        def write(key: str) -> None:
            described = {"dimension_names": DIMENSIONS[key], "attributes": {"writer": self._owner}}
            write_array(staged / key, arrays[key], **described)

        each(staged, write, arrays)
        root = attributes | {"complete": True, "id": self.id, "label_axis": grid.axis}
        root |= {"arrays": [*by_row, *arrays], "recipe": self._recipe}
        root["pending"] = f"work/{self.id}/{name}"
        self._switch(root, seen)
        tidy = partial(self._clear, self._move_into_place(root))
        return self._together(tidy, partial(read_stored, self.out))[1]

    def _move_into_place(self, root: dict[str, Any]) -> dict[str, Stat]:
        """Returns the files of `work`."""
        seen = self.out.stats()
        staged = {name: stat.size for name, stat in _below(seen, root["pending"]).items()}
        metadata = [f"{name}/{METADATA}" for name in arrays_in(root)]
        chunks = [name for name in staged if "/c/" in name and PARTIAL not in name]
        users = {name.partition("/")[0] for name in seen if not _OF_AN_ARRAY.fullmatch(name)}
        ours = [name for name in ARRAYS if name in arrays_in(root) or name not in users]
        # Readers go by the metadata, so it is gone before any chunk is, and comes after them all.
        self._remove(self.out, seen, [f"{name}/{METADATA}" for name in ours])
        # A late copy is harmless: a job that takes over removes what it would be copied from.
        stale = {name: stat for name, stat in seen.items() if name not in staged}
        self._remove(self.out, stale if versioned(self.out) else seen, ours)
        batches = [chunks[i : i + _COPY_BATCH] for i in range(0, len(chunks), _COPY_BATCH)]
        for batch in [*batches, metadata]:
            self._guard_now_and_then() if versioned(self.out) else self._guard()
            sizes = {name: staged.get(name, 0) for name in batch}
            (self.out / root["pending"]).copy_files(sizes, self.out)
        placed = {key: value for key, value in root.items() if key != "pending"}
        self._switch(placed, seen.get(METADATA))
        return _below(seen, "work")


def _below(files: dict[str, Stat], folder: str) -> dict[str, Stat]:
    start = f"{folder}/"
    return {name[len(start) :]: stat for name, stat in files.items() if name.startswith(start)}
