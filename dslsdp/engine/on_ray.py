"""Run graphs with Dask-on-Ray, and leave their values in Ray's object store."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import dask
import ray
from dask.task_spec import DataNode
from ray.util.dask.callbacks import RayCallback, RayDaskCallback

from dslsdp.engine.local import LocalBackend
from dslsdp.errors import DslsdpError


@dataclass(frozen=True)
class ValueRef:
    """A reference to a task's `value`. Only its `error`, or None, comes to the driver unasked."""

    value: Any
    error: Future[DslsdpError | None]

    def add_done_callback(self, callback: Callable[[Any], None]) -> None:
        self.error.add_done_callback(callback)


def _with_error(task: Any, keys: list[Any], *values: Any) -> tuple[Any, DslsdpError | None]:
    value = task(dict(zip(keys, values, strict=True)))
    return value, value if isinstance(value, DslsdpError) else None


_remote = ray.remote(num_returns=2)(_with_error)


class RayBackend(LocalBackend):
    remote = True

    def __init__(self, pool: Executor, threads: int, scheduler: Any) -> None:
        if ray.is_initialized():
            threads = int(ray.cluster_resources().get("CPU", threads))
        super().__init__(pool, threads, scheduler)

    def start(
        self, graph: dict[Any, Any], keys: list[str], earlier: dict[str, Any], homes: dict[str, str]
    ) -> list[Any]:
        started, wanted = dict[str, ValueRef](), set(keys)
        options = dask.get_annotations().get("ray_remote_args", {})

        def submit(task: Any, key: Any, arguments: dict[Any, Any]) -> Any:
            """With None, Dask-on-Ray submits the task in its own way."""
            if key not in wanted:
                return None
            named: Any = _remote.options(**{"name": f"dask:{key}"} | options)
            value, error = named.remote(task, list(arguments), *arguments.values())
            started[key] = ValueRef(value, error.future())
            return value

        known = {key: DataNode(key, stored.value) for key, stored in earlier.items()}
        callbacks = [*RayDaskCallback.ray_active, RayCallback._make([submit, *[None] * 5])]
        self.scheduler(graph | known, keys, ray_persist=True, ray_callbacks=callbacks)
        return [started[key] for key in keys]

    def check(self, future: ValueRef) -> None:
        if error := future.error.result():
            raise error

    def fetch(self, futures: list[ValueRef]) -> list[Any]:
        for future in futures:
            self.check(future)
        return ray.get([future.value for future in futures])

    def release(self, future: ValueRef) -> None:
        if not future.error.done():
            ray.cancel(future.value)
