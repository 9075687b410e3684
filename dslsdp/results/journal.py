"""Saved results of a pass: runs of its tasks in order, or the parts of its reduction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import GenericAlias
from typing import Any

from dslsdp.core.serialisation import from_bytes, to_bytes
from dslsdp.location import Location


@dataclass(frozen=True)
class SavedPart:
    """A file with one record of the type `record`, which a worker writes and reads."""

    file: Location
    record: Any

    def write(self, value: Any) -> None:
        self.file.write(to_bytes(value))

    def read(self) -> Any:
        with self.file.explained("resume from (delete it to redo that work)"):
            return from_bytes(self.record, self.file.read() or b"")


class Journal:
    """The results of one pass. Each is a record of the type `record`."""

    def __init__(self, folder: Location, record: Any, guard: Callable[[], None]) -> None:
        self._folder, self._record, self._guard = folder, record, guard
        self._files = set(folder.children())
        # A file "<first>-<end>.run" holds the results of that range of tasks.
        runs = [name.removesuffix(".run") for name in self._files if name.endswith(".run")]
        ends = {int(first): int(end) for first, end in (name.split("-") for name in runs)}
        self._runs: list[range] = []
        self.done = 0
        while self.done in ends:
            self._runs.append(range(self.done, ends[self.done]))
            self.done = ends[self.done]

    def _run(self, tasks: range) -> SavedPart:
        file = self._folder / f"{tasks.start}-{tasks.stop}.run"
        return SavedPart(file, GenericAlias(list, self._record))

    def replay(self) -> Iterator[Any]:
        for tasks in self._runs:
            yield from self._run(tasks).read()

    def append(self, results: list[Any]) -> None:
        self._guard()
        self._run(range(self.done, self.done + len(results))).write(results)
        self.done += len(results)

    def has_part(self, node: tuple[int, int]) -> bool:
        return _part_name(node) in self._files

    def part(self, node: tuple[int, int]) -> SavedPart:
        """The file for a node of a reduction's tree."""
        self._guard()
        return SavedPart(self._folder / _part_name(node), self._record)


def _part_name(node: tuple[int, int]) -> str:
    return "{}-{}.part".format(*node)
