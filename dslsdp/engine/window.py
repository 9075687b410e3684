"""Keep a bounded number of tasks in flight, and start more as soon as some finish."""

import heapq
import queue
import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, Protocol

from dslsdp.engine.tasks import Cached, graph_of

# Each thread has up to this many tasks in flight, so that it never waits for the driver.
_TASKS_PER_THREAD = 4
# What the tasks in flight may carry to or from the driver, once every thread has one.
CARRIED_BYTES = 2**28


class Backend(Protocol):
    @property
    def threads(self) -> int: ...

    @property
    def workers(self) -> dict[str, int]:
        """The threads of each worker, where tasks can be sent to one."""

    def start(
        self, graph: dict[Any, Any], keys: list[str], earlier: dict[str, Any], homes: dict[str, str]
    ) -> list[Any]:
        """A future for each key. The graph may refer to the finished futures in `earlier`."""

    def wait(self, finished: "queue.SimpleQueue[Any]") -> Any:
        """The next item in the queue."""

    def check(self, future: Any) -> None:
        """Raise the error that a finished future has, if any, without fetching another value."""


class Window:
    """Tasks that are running, each under a name. `started` collects every value that is kept."""

    def __init__(
        self, backend: Backend, started: "weakref.WeakSet[Cached]", task_bytes: int
    ) -> None:
        self._backend, self._started, self._task_bytes = backend, started, task_bytes
        self._running: dict[Hashable, Cached] = {}
        self._finished: queue.SimpleQueue[Hashable] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._running)

    @property
    def size(self) -> int:
        threads = self._backend.threads
        affordable = max(CARRIED_BYTES // max(self._task_bytes, 1), threads + threads // 4 + 1)
        return min(_TASKS_PER_THREAD * threads, affordable)

    @property
    def room(self) -> int:
        """How many tasks to start now.

        Each graph has a price, so they go in batches. But no thread starts before its batch is
        sent.
        """
        size, threads = self.size, self._backend.threads
        return min(size - len(self), threads) if len(self) <= max(size - threads, threads) else 0

    def start(self, tasks: dict[Any, Cached], also: list[Cached]) -> None:
        """Nothing waits for those in `also`."""
        if not tasks:
            return
        graph, needs = graph_of([*tasks.values(), *also])
        new = [task for task in needs if not task.transient]
        earlier = {a.key: a.future for needed in needs.values() for a in needed if a not in needs}
        homes = self._place(needs)
        futures = self._backend.start(graph, [task.key for task in new], earlier, homes)
        for task, future in zip(new, futures, strict=True):
            task.future, task.call = future, None  # so that what it needed can be freed
            self._started.add(task)
        for name, task in tasks.items():
            self._running[name] = task
            task.future.add_done_callback(_announcer(self._finished, name))

    def _place(self, needs: dict[Cached, list[Cached]]) -> dict[str, str]:
        """Send each task to the worker that has its own arguments, or else to the least busy.

        Left to itself, Dask would send them all to the worker that has the broadcast centroids.
        An idle worker may still steal any of them.
        """
        if not (workers := self._backend.workers):
            return {}
        busy = Counter(task.home for task in self._running.values())
        queue_of_workers = sorted((busy[name] / threads, name) for name, threads in workers.items())

        def home(task: Cached) -> str:
            if task in needs and task.home is None:
                homes = {home(argument) for argument in needs[task] if not argument.shared}
                task.home = homes.pop() if len(homes) == 1 else ""
                if task.home not in workers:
                    load, task.home = queue_of_workers[0]
                    heapq.heapreplace(queue_of_workers, (load + 1 / workers[task.home], task.home))
            return task.home or ""

        return {task.key: home(task) for task in needs}

    def next_finished(self) -> tuple[Any, Cached]:
        name = self._backend.wait(self._finished)
        task = self._running.pop(name)
        self._backend.check(task.future)
        return name, task


def _announcer(finished: "queue.SimpleQueue[Hashable]", name: Hashable) -> Callable[[Any], None]:
    return lambda _: finished.put(name)
