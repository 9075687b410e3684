"""The one place that runs Dask graphs: in waves, with results in task order."""

import logging
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.config
from dask.system import CPU_COUNT

from dslsdp.core.threads import helped_by, watch
from dslsdp.engine.local import LocalBackend
from dslsdp.engine.memory import hold_share
from dslsdp.engine.process import reuse_freed_memory, single_thread
from dslsdp.engine.progress import progress_bar, watching
from dslsdp.errors import DslsdpError, InputError
from dslsdp.results.journal import Journal
from dslsdp.sources.graphs import Call, GraphBlock, build_graph

if TYPE_CHECKING:
    from dslsdp.engine.cluster import ClusterBackend

log = logging.getLogger("dslsdp")

# Threads idle only at the end of a wave, so a longer one wastes less; a shorter one saves sooner.
_TASKS_PER_THREAD = 16
# What a wave may carry to or from the driver.
_WAVE_BYTES = 2**27


@dataclass(frozen=True)
class Cached:
    """An argument that stands for the value of `call()`, which stays where it was computed."""

    key: tuple[str, int]
    call: Callable[[], Call]


@dataclass(frozen=True)
class Pass:
    """`count` independent tasks, each of which moves about `task_bytes` through the driver."""

    title: str
    count: int
    call: Callable[[int], Call]
    task_bytes: int = 0

    def graph(
        self, numbers: range, cached: Mapping[Any, Any] | None = None
    ) -> tuple[dict[Any, Any], list[Any], list[Any]]:
        """The graph, the keys of its results, and the keys of the cached values that it uses."""
        name, calls, cache = f"{self.title}-{uuid.uuid4().hex}", {}, dict[Any, Cached]()
        for number in numbers:
            call = self.call(number)
            cache |= {part.key: part for part in call if isinstance(part, Cached)}
            parts = (
                GraphBlock(part.key, {}) if isinstance(part, Cached) else part for part in call
            )
            calls[name, number] = (_guarded, *parts)
        new = {k: (_guarded, *part.call()) for k, part in cache.items() if k not in (cached or ())}
        return build_graph(calls | new), list(calls), list(cache)


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    # A user's error comes back as a value, so that no scheduler wraps it or logs a traceback.
    reuse_freed_memory()
    try:
        with single_thread():
            failed = [argument for argument in arguments if isinstance(argument, DslsdpError)]
            return failed[0] if failed else function(*arguments)
    except DslsdpError as error:
        return type(error)(str(error))


def _complaint(check: Callable[[], None]) -> str | None:
    error = _guarded(check)
    return str(error) if error else None


class Engine:
    """Runs passes on the given or current cluster, else on Dask's configured scheduler."""

    backend: "ClusterBackend | LocalBackend"

    def __init__(self, client: Any = None, progress: bool | None = None) -> None:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None; got {progress!r}.")
        self._client, self._progress, self._share = client, progress, hold_share()
        self._stopped = threading.Event()

    def __enter__(self) -> "Engine":
        with ExitStack() as exits:
            cluster, in_task = self._find_cluster(exits)
            # A task has one of its worker's cores, and other tasks have the rest.
            threads = 1 if in_task else int(dask.config.get("num_workers", None) or CPU_COUNT)
            exits.enter_context(single_thread())
            pool = ThreadPoolExecutor(threads, "dslsdp", watch, (self._stop_if_asked,))
            exits.callback(pool.shutdown, cancel_futures=True)
            exits.callback(self._stopped.set)
            exits.enter_context(helped_by(pool))
            self.backend = cluster or LocalBackend(pool, threads, alone=in_task)
            if not cluster:
                exits.callback(self.backend.close)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _find_cluster(self, exits: ExitStack) -> tuple["ClusterBackend | None", bool]:
        """The cluster to use, if any, and whether this is itself a task of one."""
        named = self._client is not None or dask.config.get("scheduler-address", None)
        if not named and "distributed" not in sys.modules:  # slower to import than a small fit is
            return None, False
        from dslsdp.engine.cluster import ClusterBackend, find_client, in_task, seat_given_up

        if inside := in_task():
            if self._client is None:
                return None, True
            exits.enter_context(seat_given_up())
        client, owned = find_client(self._client)
        if client is None:
            return None, False
        cluster = ClusterBackend(client, owned)
        exits.callback(cluster.close)
        return cluster, inside

    def _stop_if_asked(self) -> None:
        if self._stopped.is_set():
            raise CancelledError

    @property
    def room(self) -> int:
        """The bytes that may be cached."""
        return int(self._share * self.backend.free_memory())

    def complaints(self, check: Callable[[], None]) -> dict[str, str]:
        """The message of the error that `check` raises, on each worker where it raises one."""
        return self.backend.everywhere(partial(_complaint, check))

    def phase(self, title: str) -> AbstractContextManager[Any]:
        """Work on the driver."""
        log.info("%s", title)
        return watching(title, self._progress)

    def run(self, work: Pass, journal: Journal | None = None) -> Iterator[Any]:
        """The result of each task in order. Those in `journal` are not computed again."""
        done, backend = journal.done if journal else 0, self.backend
        log.info("%s: %d tasks%s", work.title, work.count, f", {done} saved" if done else "")
        if journal:
            yield from journal.replay()
        with progress_bar(work.title, self._progress, work.count, done) as bar:

            def arrived(result: Any) -> None:
                if isinstance(result, DslsdpError):
                    raise result
                bar.update()

            while done < work.count:
                threads = backend.threads
                affordable = max(_WAVE_BYTES // max(work.task_bytes, 1), min(threads, 2))
                size = min(_TASKS_PER_THREAD * threads, affordable)
                wave = range(done, min(work.count, done + size))
                graph, keys, cache = work.graph(wave, backend.cached)
                results = backend.compute(graph, keys, arrived, cache)
                if journal:
                    journal.append(results)
                    log.info("%s: saved %d of %d", work.title, wave.stop, work.count)
                yield from results
                done = wave.stop


def compute_on(client: Any, *collections: Any) -> tuple[Any, ...]:
    """The values of Dask collections, computed where a job with this `client` would run."""
    with Engine(client, progress=False) as engine:
        return dask.compute(*collections, scheduler=engine.backend.scheduler)
