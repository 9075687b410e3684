"""The one place that runs Dask graphs."""

import logging
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.base
import dask.config
import dask.threaded
from dask.system import CPU_COUNT

from dslsdp.core.threads import helped_by, parallel_map, watch
from dslsdp.engine.local import LocalBackend
from dslsdp.engine.memory import hold_share
from dslsdp.engine.process import single_thread, single_thread_for_life
from dslsdp.engine.progress import bars_shown, counting, log, watching
from dslsdp.engine.tasks import Cached, Kept, Pass, evaluate, guarded
from dslsdp.engine.tree import Node, Reduction
from dslsdp.engine.window import CARRIED_BYTES, Window
from dslsdp.errors import InputError
from dslsdp.results.journal import Journal

if TYPE_CHECKING:
    from dslsdp.engine.cluster import ClusterBackend

__all__ = ["Engine", "compute_on", "log"]

# Results that must come in order may run ahead of a slow task by this many windows.
_WINDOWS_AHEAD = 16


def _complaint(check: Callable[[], None]) -> str | None:
    error = guarded(check)
    return str(error) if error else None


def _same(value: Any) -> Any:
    return value


class Engine:
    """Runs passes on the given or current cluster, else on Dask's configured scheduler.

    If its tasks `download`, each core gets a second thread, which fetches while the first computes.
    """

    backend: "ClusterBackend | LocalBackend"

    def __init__(
        self, client: Any = None, progress: bool | None = None, download: bool = False
    ) -> None:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None; got {progress!r}.")
        self._client, self._progress, self._share = client, progress, hold_share()
        self._download = download
        self.lifts = 0  # the passes that have labelled all the rows
        self._stopped = threading.Event()
        self._started: weakref.WeakSet[Cached] = weakref.WeakSet()

    def __enter__(self) -> "Engine":
        with ExitStack() as exits:
            cluster, in_task = self._find_cluster(exits)
            # A task has one of its worker's cores, and other tasks have the rest.
            threads = 1 if in_task else int(dask.config.get("num_workers", None) or CPU_COUNT)
            exits.enter_context(single_thread())
            pool = ThreadPoolExecutor(threads, "dslsdp", self._prepare_thread)
            exits.callback(pool.shutdown, cancel_futures=True)
            exits.enter_context(helped_by(pool))
            self._helpers, self._cores = pool, threads
            self._leaders = ThreadPoolExecutor(threads, "dslsdp", self._prepare_thread)
            exits.callback(self._leaders.shutdown, cancel_futures=True)
            if self._download and not (cluster or in_task):
                pool = ThreadPoolExecutor(2 * threads, "dslsdp", self._prepare_thread)
                exits.callback(pool.shutdown, cancel_futures=True)
            self.backend = cluster or _local_backend(pool, threads, alone=in_task)
            if not cluster:
                exits.callback(self.backend.close)
            exits.callback(self._release)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _find_cluster(self, exits: ExitStack) -> tuple["ClusterBackend | None", bool]:
        """The cluster to use, if any, and whether this is itself a task of one."""
        named = self._client is not None or dask.config.get("scheduler-address", None)
        if not named and "distributed" not in sys.modules:  # slower to import than a small fit is
            return None, False
        from dslsdp.engine.cluster import ClusterBackend, find_client, seat_given_up
        from dslsdp.engine.distributed_internals import in_task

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

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A failure ends the job and waits for its tasks, so that their files can be removed."""
        try:
            yield
        except (Exception, KeyboardInterrupt):
            if keys := self._release():
                self.backend.outlast(keys)
            self._exits.close()
            raise

    def _release(self) -> set[str]:
        """Returns the keys of the tasks."""
        self._stopped.set()
        tasks = list(self._started)
        self._started.clear()
        for task in tasks:
            self.backend.release(task.future)
            task.future = None
        return {task.key for task in tasks}

    def _prepare_thread(self) -> None:
        single_thread_for_life()
        watch(self._stop_if_asked)

    def _stop_if_asked(self) -> None:
        if self._stopped.is_set():
            raise CancelledError

    @property
    def room(self) -> int:
        """The bytes that may be cached."""
        return int(self._share * self.backend.free_memory())

    @property
    def watched(self) -> bool:
        """Whether anybody sees the progress, in bars or in the log."""
        return bars_shown(self._progress) or log.isEnabledFor(logging.INFO)

    def complaints(self, check: Callable[[], None]) -> dict[str, str]:
        """The message of the error that `check` raises, on each worker where it raises one."""
        return self.backend.everywhere(partial(_complaint, check))

    def phase(self, title: str) -> AbstractContextManager[Any]:
        """A stage of a job, with a bar that shows that it is alive."""
        return watching(title, self._progress)

    def broadcast(self, value: Any) -> Any:
        """An argument for many tasks, which leaves the driver once."""
        return Cached.of("broadcast", _same, value, shared=True) if self.backend.remote else value

    def compute(self, tasks: list[Cached]) -> None:
        """Run these tasks, and leave their values where they are."""
        window = self._window(0)
        window.start(dict(enumerate(tasks)), [])
        while window:
            window.next_finished()

    def fetch(self, tasks: list[Cached]) -> list[Any]:
        """The values of these tasks, which go on being kept."""
        self.compute(tasks)
        return self.backend.fetch([task.future for task in tasks])

    def run_here(self, work: Pass) -> list[Any]:
        """The result of each task, from the threads of this process and with no scheduler.

        Tasks that are fewer than the cores get threads of their own, and share out their parts.
        """
        if work.count == 1:
            return [evaluate(work.call(0))]
        few = work.count < self._cores

        def task(number: int) -> Any:
            with helped_by(self._helpers if few else None):
                return evaluate(work.call(number))

        with (
            watching(work.title, self._progress, work.count),
            helped_by(self._leaders if few else self._helpers),
        ):
            return parallel_map(task, range(work.count))

    def run(self, work: Pass, journal: Journal | None = None, kept: Kept = ()) -> Iterator[Any]:
        """The result of each task in order. Those in `journal` are not computed again."""
        done = begun = journal.done if journal else 0
        log.info("%s: %d tasks%s", work.title, work.count, f", {done} saved" if done else "")
        if journal:
            yield from journal.replay()
        window, early, unsaved = self._window(work.task_bytes), dict[int, Cached](), []
        with counting(work.title, self._progress, work.count, done) as count:
            while done < work.count:
                affordable = max(window.size, CARRIED_BYTES // max(work.task_bytes, 1))
                limit = min(work.count, done + min(affordable, _WINDOWS_AHEAD * window.size))
                while numbers := range(begun, min(begun + window.room, limit)):
                    tasks = {number: work.task(number, kept) for number in numbers}
                    window.start(tasks, [values[number] for values in kept for number in numbers])
                    begun += len(numbers)
                early.update([window.next_finished()])
                count()
                ready = []
                while done in early:
                    ready.append(early.pop(done))
                    done += 1
                results = self.backend.fetch([task.future for task in ready])
                if journal:
                    unsaved += results
                    if len(unsaved) >= window.size or done == work.count:
                        journal.append(unsaved)
                        unsaved = []
                        log.info("%s: saved %d of %d", work.title, done, work.count)
                yield from results

    def reduce(
        self,
        work: Pass,
        combine: Callable[..., Any],
        part_bytes: int,
        journal: Journal | None = None,
        kept: Kept = (),
    ) -> Any:
        """`combine(*parts)` of the tasks' results, in a tree on the workers. Only its top comes."""
        tree, window = (
            Reduction(work.count, part_bytes, combine, journal),
            self._window(work.task_bytes),
        )
        upcoming, parents = deque(tree.frontier(tree.root)), dict[Node, Cached]()
        left = sum(level == 0 for level, _ in upcoming)
        saved = f", {work.count - left} saved" * (left < work.count)
        log.info("%s: %d tasks%s", work.title, work.count, saved)
        with counting(work.title, self._progress, work.count, work.count - left) as count:
            while True:
                tasks, also = parents, []
                for _ in range(min(window.room, len(upcoming))):
                    level, number = node = upcoming.popleft()
                    tasks[node] = tree.saved(node) if level else work.task(number, kept)
                    also += [] if level else [values[number] for values in kept]
                window.start(tasks, also)
                if upcoming and window.room:
                    parents = {}
                    continue
                node, task = window.next_finished()
                if node == tree.root:
                    return self.backend.fetch([task.future])[0]
                if node[0] == 0:
                    count()
                parents = tree.finish(node, task)

    def _window(self, task_bytes: int) -> Window:
        return Window(self.backend, self._started, task_bytes)


def compute_on(client: Any, *collections: Any) -> tuple[Any, ...]:
    """The values of Dask collections, computed where a job with this `client` would run."""
    with Engine(client, progress=False) as engine:
        return dask.compute(*collections, scheduler=engine.backend.scheduler)


def _local_backend(pool: Executor, threads: int, alone: bool) -> LocalBackend:
    """With `alone`, Dask's config is passed over, and tasks run in `pool`."""
    # With nothing configured, Dask would import distributed just to look for a client.
    configured = not alone and dask.config.get("scheduler", None)
    scheduler = dask.base.get_scheduler() if configured else dask.threaded.get
    if getattr(scheduler, "__name__", "") == "ray_dask_get":
        from dslsdp.engine.on_ray import RayBackend

        return RayBackend(pool, threads, scheduler)
    return LocalBackend(pool, threads, scheduler)
