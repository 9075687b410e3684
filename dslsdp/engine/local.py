"""Run graphs on threads, or on the scheduler set in Dask's config."""

import queue
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dslsdp.engine.memory import free_memory, memory_limit
from dslsdp.errors import DslsdpError


class LocalBackend:
    remote = has_scheduler = False

    def __init__(self, pool: Executor, threads: int, scheduler: Any) -> None:
        self.scheduler = scheduler
        self._pool, self.threads, self.workers = pool, threads, dict[str, int]()
        # Dask's threaded scheduler blocks, so each graph in flight has a thread that waits for it.
        self._waiters = ThreadPoolExecutor(4 * threads + 4, "dslsdp-graph")

    @property
    def in_process(self) -> bool:
        """Whether tasks run in this process."""
        return self.scheduler in (dask.threaded.get, dask.local.get_sync)

    def memory_per_task(self, tasks: int) -> int:
        return memory_limit() // min(tasks, self.threads, CPU_COUNT)

    def total_memory(self) -> int:
        return memory_limit()

    def free_memory(self) -> int:
        """For caching. Only tasks in this process can use what it keeps."""
        return free_memory() if self.in_process else 0

    def start(
        self, graph: dict[Any, Any], keys: list[str], earlier: dict[str, Any], homes: dict[str, str]
    ) -> list[Any]:
        futures: dict[str, Future[Any]] = {key: Future() for key in keys}
        started = list(futures.values())
        if self.scheduler is dask.threaded.get:
            self._waiters.submit(self._on_threads, graph, futures, earlier)
        else:
            results = self.scheduler(graph | _data(earlier), keys)
            for future, result in zip(started, results, strict=True):
                future.set_result(result)
        return started

    def _on_threads(
        self, graph: dict[Any, Any], futures: dict[str, Future[Any]], earlier: dict[str, Any]
    ) -> None:
        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in futures:
                futures.pop(key).set_result(result)

        # Passed by hand, since Dask's list of active callbacks is shared between threads.
        callbacks = [*Callback.active, (None, None, None, finished, None)]
        try:
            self.scheduler(graph | _data(earlier), [*futures], pool=self._pool, callbacks=callbacks)
        except BaseException as error:
            for future in futures.values():
                future.set_exception(error)

    def wait(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            try:
                return finished.get(timeout=1)  # on Windows, Ctrl-C cannot end an endless wait
            except queue.Empty:
                continue

    def check(self, future: Any) -> None:
        self.fetch([future])

    def fetch(self, futures: list[Any]) -> list[Any]:
        values = [future.result() for future in futures]
        for value in values:
            if isinstance(value, DslsdpError):
                raise value
        return values

    def everywhere(self, probe: Callable[[], str | None]) -> dict[str, str]:
        """What `probe` complains of, if anything, where tasks run."""
        complaint = self.scheduler({"probe": (probe,)}, ["probe"])[0]
        return {"of the Dask scheduler": complaint} if complaint else {}

    def release(self, future: Any) -> None:
        """Its value goes with the last reference to it."""

    def outlast(self, keys: set[str]) -> None:
        """Its pool waits for the running tasks as it shuts down."""

    def close(self) -> None:
        self._waiters.shutdown(cancel_futures=True)


def _data(futures: dict[str, Future[Any]]) -> dict[str, DataNode]:
    return {key: DataNode(key, future.result()) for key, future in futures.items()}
