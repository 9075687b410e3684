"""Tasks, whose values stay where they were computed, and the graphs that are made of them."""

import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

from dslsdp.engine.process import reuse_freed_memory, single_thread
from dslsdp.errors import DslsdpError
from dslsdp.sources.graphs import Call, GraphBlock, build_graph


class Cached:
    """The value of `call()`, which is computed when first needed and kept while this object lives.

    Among the arguments of a call it stands for that value. A `transient` one is not kept. A task
    runs on the worker that is the `home` of its argument, but a `shared` value goes to its tasks.
    """

    def __init__(
        self, title: str, call: Callable[[], Call], transient: bool = False, shared: bool = False
    ) -> None:
        self.key, self.transient, self.shared = f"{title}-{uuid.uuid4().hex}", transient, shared
        self.call: Callable[[], Call] | None = call
        self.future: Any = None
        self.home: str | None = None

    @classmethod
    def of(cls, title: str, *call: Any, transient: bool = False, shared: bool = False) -> "Cached":
        return cls(title, lambda: call, transient, shared)


# With these, a task returns a tuple: its result, and then a value for each of the dictionaries.
# That stays on its worker, under the task's number, unless a journal spares the task.
Kept = Sequence[dict[int, Cached]]


@dataclass(frozen=True)
class Pass:
    """`count` independent tasks, each of which moves about `task_bytes` through the driver."""

    title: str
    count: int
    call: Callable[[int], Call]
    task_bytes: int = 0

    @classmethod
    def of(cls, title: str, calls: list[Call], task_bytes: int = 0) -> "Pass":
        return cls(title, len(calls), calls.__getitem__, task_bytes)

    def task(self, number: int, kept: Kept = ()) -> Cached:
        whole = Cached(self.title, lambda: self.call(number), transient=bool(kept))
        for place, values in enumerate(kept, 1):
            values[number] = Cached.of("kept", operator.getitem, whole, place)
        return Cached.of("part", operator.getitem, whole, 0) if kept else whole


def graph_of(tasks: Iterable[Cached]) -> tuple[dict[Any, Any], dict[Cached, list[Cached]]]:
    """The graph of these tasks; and each task in it, with the values that it needs."""
    calls: dict[str, Call] = {}
    needs: dict[Cached, list[Cached]] = {}
    waiting = list(tasks)[::-1]
    while waiting:
        task = waiting.pop()
        if task.future is None and task not in needs:
            assert task.call
            call = task.call()
            needs[task] = [part for part in call if isinstance(part, Cached)]
            waiting += needs[task]
            parts = (GraphBlock(p.key, {}) if isinstance(p, Cached) else p for p in call)
            calls[task.key] = (guarded, *parts)
    return build_graph(calls), needs


def evaluate(call: Call) -> Any:
    """Make a call in this thread. Any `Cached` in it must be transient."""
    arguments = (evaluate(p.call()) if isinstance(p, Cached) and p.call else p for p in call[1:])
    return call[0](*arguments)


def in_turn(lengths: list[int], words: Sequence[Any]) -> Iterator[Any]:
    """The value of each of some calls, which were laid end to end."""
    for start, stop in pairwise(accumulate(lengths, initial=0)):
        yield words[start](*words[start + 1 : stop])


def guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    """A user's error comes back as a value, so that no scheduler wraps it or logs a traceback."""
    reuse_freed_memory()
    try:
        with single_thread():
            failed = [argument for argument in arguments if isinstance(argument, DslsdpError)]
            return failed[0] if failed else function(*arguments)
    except DslsdpError as error:
        return type(error)(str(error))
