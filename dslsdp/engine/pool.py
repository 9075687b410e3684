"""Calls whose values stay where they were computed, and go on from there to further calls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from dslsdp.engine.runner import Engine
from dslsdp.engine.tasks import Cached, Pass
from dslsdp.engine.tree import fan_in
from dslsdp.sources.graphs import Call

# Stands for a value among the arguments of a call.
Held: TypeAlias = Any

# Every worker waits for each level of a tree, so these are wider than a pass's.
_MOST_PARTS = 64


@dataclass(frozen=True)
class Pool:
    """If it is `here`, calls are made at once, on this process's threads and with no scheduler.

    Otherwise they wait until a value is fetched, and then go to the workers as one graph. They may
    use a `device`.
    """

    engine: Engine
    here: bool
    device: str | None = None

    def each(self, title: str, calls: list[Call]) -> list[Held]:
        if self.here:
            return self.engine.run_here(Pass.of(title, calls))
        return [Cached.of(title, *call, shared=len(calls) == 1) for call in calls]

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
        return held if self.here else self.engine.fetch(held)
