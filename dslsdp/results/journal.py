"""Saved results of finished waves of tasks, as .npz files with no pickle."""

import io
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from dslsdp.location import Location


class Journal:
    """The results of one pass, in task order. Each is a flat dataclass of arrays and numbers."""

    def __init__(self, folder: Location, record: type, guard: Callable[[], None]) -> None:
        self._folder, self._record, self._guard = folder, record, guard
        self._names = [field.name for field in fields(record)]
        # A file "<first>-<end>.npz" holds the results of that range of tasks.
        files = [name.removesuffix(".npz") for name in folder.children() if name.endswith(".npz")]
        ends = {int(first): int(end) for first, end in (name.split("-") for name in files)}
        self._waves: list[range] = []
        self.done = 0
        while self.done in ends:
            self._waves.append(range(self.done, ends[self.done]))
            self.done = ends[self.done]

    def _file(self, wave: range) -> Location:
        return self._folder / f"{wave.start}-{wave.stop}.npz"

    def replay(self) -> Iterator[Any]:
        for wave in self._waves:
            file = self._file(wave)
            with file.explained("resume from (delete it to redo that work)"):
                saved = dict(np.load(io.BytesIO(file.read() or b""), allow_pickle=False))
            for number in wave:
                values = (saved[f"{number}.{name}"] for name in self._names)
                yield self._record(*(value if value.ndim else value.item() for value in values))

    def append(self, results: list[Any]) -> None:
        self._guard()
        wave, content = range(self.done, self.done + len(results)), io.BytesIO()
        values: dict[str, Any] = {
            f"{number}.{name}": getattr(result, name)
            for number, result in zip(wave, results, strict=True)
            for name in self._names
        }
        np.savez(content, **values)
        self._file(wave).write(content.getvalue())
        self.done = wave.stop
