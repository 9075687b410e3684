"""Saved results of finished waves of tasks, one file for each."""

from collections.abc import Callable, Iterator
from types import GenericAlias
from typing import Any

from dslsdp.core.serialisation import from_bytes, to_bytes
from dslsdp.location import Location


class Journal:
    """The results of one pass, in task order. Each is a record of the type `record`."""

    def __init__(self, folder: Location, record: Any, guard: Callable[[], None]) -> None:
        self._folder, self._record, self._guard = folder, record, guard
        # A file "<first>-<end>.wave" holds the results of that range of tasks.
        files = [name.removesuffix(".wave") for name in folder.children() if name.endswith(".wave")]
        ends = {int(first): int(end) for first, end in (name.split("-") for name in files)}
        self._waves: list[range] = []
        self.done = 0
        while self.done in ends:
            self._waves.append(range(self.done, ends[self.done]))
            self.done = ends[self.done]

    def _file(self, wave: range) -> Location:
        return self._folder / f"{wave.start}-{wave.stop}.wave"

    def replay(self) -> Iterator[Any]:
        for wave in self._waves:
            file = self._file(wave)
            with file.explained("resume from (delete it to redo that work)"):
                saved = from_bytes(GenericAlias(list, self._record), file.read() or b"")
            yield from saved

    def append(self, results: list[Any]) -> None:
        self._guard()
        wave = range(self.done, self.done + len(results))
        self._file(wave).write(to_bytes(results))
        self.done = wave.stop
