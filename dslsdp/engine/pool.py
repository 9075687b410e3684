"""Calls whose values stay where they were computed, and go on from there to further calls."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Cached, Pass, in_turn
from dslsdp.engine.tree import fan_in
from dslsdp.sources.graphs import Call

# Stands for a value among the arguments of a call.
Held: TypeAlias = Any

# Every worker waits for each level of a tree, so these are wider than a pass's.
_MOST_PARTS = 64
# A task makes at most so many calls, since their values can only move or spill together.
MOST_BUNDLED = 4


class _Item(NamedTuple):
    """The value at this place in a task's list."""

    bundle: Cached
    place: int


def bundle_size(calls: int, threads: int) -> int:
    """A task costs the scheduler as much as a short call costs a worker, so a thread gets one."""
    return min(max(-(-calls // threads), 1), MOST_BUNDLED)


@dataclass(frozen=True)
class Pool:
    """If it is `here`, calls are made at once, on this process's threads and with no scheduler.

    Otherwise they wait until a value is fetched, and then go to the workers as one graph. They may
    use a `device`.
    """

    engine: Engine
    here: bool
    device: str | None = None

    def each(self, title: str, calls: list[Call], apart: bool = False) -> list[Held]:
        """Calls that are uneven, or whose values go different ways, are kept `apart`."""
        if self.here:
            return self.engine.run_here(Pass.of(title, calls))
        size = 1 if apart else bundle_size(len(calls), self.engine.backend.threads)
        bundles = (calls[at : at + size] for at in range(0, len(calls), size))
        return [item for own in bundles for item in _bundled(title, own, len(calls) == 1)]

    def one(self, title: str, *call: Any) -> Held:
        """Its value goes to the workers that need it, where one of many draws its tasks to it."""
        return self.each(title, [call])[0]

    def put(self, value: Any) -> Held:
        return value if self.here else self.engine.broadcast(value)

    def adopt(self, tasks: list[Cached]) -> list[Held]:
        """The values that a pass has kept."""
        return self.engine.fetch(tasks) if self.here else [*tasks]

    def few(self, combine: Callable[..., Any], parts: list[Held], part_bytes: int) -> list[Held]:
        """Combine the parts in a tree, until one task can take all that are left."""
        fan = fan_in(part_bytes, _MOST_PARTS)
        while len(parts) > fan:
            calls = [(combine, *parts[at : at + fan]) for at in range(0, len(parts), fan)]
            parts = self.each("combine", calls)
        return parts

    def fetch(self, held: Held) -> Any:
        return self.fetch_each([held])[0]

    def fetch_each(self, held: list[Held]) -> list[Any]:
        if self.here:
            return held
        bundles = list(dict.fromkeys(item.bundle for item in held))
        values = dict(zip(bundles, self.engine.fetch(bundles), strict=True))
        return [values[bundle][place] for bundle, place in held]


def _bundled(title: str, calls: list[Call], shared: bool) -> list[_Item]:
    pairs = [word if isinstance(word, _Item) else (word, None) for word in chain(*calls)]
    words, places = zip(*pairs, strict=True)
    task = Cached.of(title, _called, [*map(len, calls)], places, *words, shared=shared)
    return [_Item(task, place) for place in range(len(calls))]


def _called(lengths: list[int], places: tuple[int | None, ...], *words: Any) -> list[Any]:
    pairs = zip(words, places, strict=True)
    return list(in_turn(lengths, [word if at is None else word[at] for word, at in pairs]))
