"""Run graphs on threads, or on the scheduler set in Dask's config, such as Ray."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import dask.base
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dslsdp.engine.memory import free_memory, memory_limit


class LocalBackend:
    """With `alone`, Dask's config is passed over, and tasks run in `pool`."""

    remote = False

    def __init__(self, pool: Executor, threads: int, alone: bool) -> None:
        # With nothing configured, Dask would import distributed just to look for a client.
        configured = not alone and dask.config.get("scheduler", None)
        self.scheduler: Any = dask.base.get_scheduler() if configured else dask.threaded.get
        self._pool, self.threads = pool, threads
        self.cached: dict[Any, Any] = {}
        if getattr(self.scheduler, "__name__", "") == "ray_dask_get":
            import ray

            if ray.is_initialized():
                self.threads = int(ray.cluster_resources().get("CPU", self.threads))

    def memory_per_task(self, tasks: int) -> int:
        return memory_limit() // min(tasks, self.threads, CPU_COUNT)

    def free_memory(self) -> int:
        """For holding. Only tasks in this process can use what it holds."""
        return free_memory() if self.scheduler in (dask.threaded.get, dask.local.get_sync) else 0

    def compute(
        self,
        graph: dict[Any, Any],
        keys: list[Any],
        arrived: Callable[[Any], None],
        cache: Sequence[Any] = (),
    ) -> list[Any]:
        wanted = set(keys)

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in wanted:
                arrived(result)

        graph |= {key: DataNode(key, self.cached[key]) for key in cache if key in self.cached}
        if self.scheduler is dask.threaded.get:
            # Passed by hand, since Dask's list of active callbacks is shared between threads.
            callbacks = [*Callback.active, (None, None, None, finished, None)]
            results = self.scheduler(graph, [*keys, *cache], pool=self._pool, callbacks=callbacks)
        else:
            results = self.scheduler(graph, [*keys, *cache])
            for result in results[: len(keys)]:
                arrived(result)
        self.cached.update(zip(cache, results[len(keys) :], strict=True))
        return list(results[: len(keys)])

    def everywhere(self, probe: Callable[[], str | None]) -> dict[str, str]:
        """What `probe` complains of, if anything, where tasks run."""
        complaint = self.scheduler({"probe": (probe,)}, ["probe"])[0]
        return {"of the Dask scheduler": complaint} if complaint else {}

    def close(self) -> None:
        self.cached.clear()
