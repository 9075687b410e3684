"""Run graphs on threads, or on the scheduler set in Dask's config, such as Ray."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.base
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT


class LocalBackend:
    remote = False

    def __init__(self) -> None:
        self._get = dask.base.get_scheduler() or dask.threaded.get
        self.threads = int(dask.config.get("num_workers", None) or CPU_COUNT)
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="dslsdp")
        if getattr(self._get, "__name__", "") == "ray_dask_get":
            import ray

            if ray.is_initialized():
                self.threads = int(ray.cluster_resources().get("CPU", self.threads))

    def memory_per_task(self, tasks: int) -> int:
        return int(MEMORY_LIMIT) // min(tasks, self.threads, CPU_COUNT)

    def compute(
        self, graph: dict[Any, Any], keys: list[Any], arrived: Callable[[Any], None]
    ) -> list[Any]:
        if self._get is not dask.threaded.get:
            results = list(self._get(graph, keys))
            for result in results:
                arrived(result)
            return results
        wanted = set(keys)

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in wanted:
                arrived(result)

        # Passed by hand, since Dask's list of active callbacks is shared between threads.
        callbacks = [*Callback.active, (None, None, None, finished, None)]
        return list(self._get(graph, keys, pool=self._pool, callbacks=callbacks))

    def everywhere(self, probe: Callable[[], str | None]) -> dict[str, str]:
        """What `probe` complains of, if anything, where tasks run."""
        complaint = self._get({"probe": (probe,)}, ["probe"])[0]
        return {"of the Dask scheduler": complaint} if complaint else {}

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
