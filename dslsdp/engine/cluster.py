"""Run graphs on a `distributed` cluster, after checking that it can do the job."""

import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from dslsdp.engine.memory import free_memory, memory_limit
from dslsdp.errors import ClusterError, InputError, ignoring
from dslsdp.location import redact
from dslsdp.version import __version__

DEFAULT_WAIT = "60s"


def find_client(client: Any) -> tuple[distributed.Client | None, bool]:
    """The given, current or configured client, if any, and whether it was opened here."""
    if client is None:
        with suppress(ValueError):
            # A client that failed to connect can be left behind as the current one.
            if (current := distributed.Client.current()).status != "closed":
                client = current
        client = client or dask.config.get("scheduler-address", None)
        if not client:
            return None, False
    if getattr(client, "asynchronous", False) or getattr(client, "_asynchronous", False):
        raise ClusterError(
            "The Dask client is asynchronous, and dslsdp waits for its answers. Pass the "
            "scheduler's address as client=, and make the call with asyncio.to_thread."
        )
    if isinstance(client, distributed.Client):
        return client, False
    address = getattr(client, "scheduler_address", client)
    if not isinstance(address, str):
        raise InputError(f"client must be a Dask Client, cluster or address; got {client!r:.60}.")
    try:
        with ignoring(category=distributed.versions.VersionMismatchWarning):
            timeout = dask.config.get("dslsdp.wait", None)
            patience = {} if timeout is None else {"timeout": timeout}
            return distributed.Client(client, set_as_default=False, **patience), True
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = error.__cause__ or error
        raise ClusterError(
            redact(
                f"The Dask scheduler at {address} did not answer ({str(cause).rstrip('.')}). "
                "Check the address, that the scheduler is running, and any TLS settings."
            )
        ) from None


def in_task() -> bool:
    """Whether this thread is running a task for a Dask worker."""
    return hasattr(distributed.worker.thread_state, "key")


@contextmanager
def seat_given_up() -> Iterator[None]:
    """A task that waits for other tasks must not keep one of the worker's threads from them."""
    distributed.secede()
    try:
        yield
    finally:
        distributed.rejoin()


def _lost() -> ClusterError:
    return ClusterError(
        "The Dask scheduler went away or cancelled the job. Run the same command again; with "
        "out= (--out) it resumes."
    )


@contextmanager
def _connected() -> Iterator[None]:
    """Around calls to the client, which fail in many ways once its scheduler is gone."""
    try:
        yield
    except (OSError, AttributeError, RuntimeError, CancelledError, ClosedClientError):
        raise _lost() from None


def _capacity(dask_worker: Any) -> tuple[int, int, int]:
    """A worker's threads, its limit on memory, and how much of that is free."""
    limit = dask_worker.memory_manager.memory_limit
    return dask_worker.state.nthreads, limit or memory_limit(), free_memory(limit)


class ClusterBackend:
    remote = True

    def __init__(self, client: distributed.Client, owned: bool) -> None:
        self._client, self._owned, self.scheduler = client, owned, client.get
        self._wait = float(parse_timedelta(dask.config.get("dslsdp.wait", DEFAULT_WAIT)))
        self._workers: list[tuple[int, int, int]] = []
        self.cached: dict[Any, Any] = {}
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    def _check(self) -> None:
        # Nested, so that it is sent whole and runs where the package is absent.
        def installed() -> str:
            try:
                from dslsdp.version import __version__ as version
            except Exception:
                return ""
            return version

        if self._client.status != "running":
            raise ClusterError("The Dask client is closed. Open a new one, or pass none.")
        self._await_workers()
        found = {f"Worker {address}": version for address, version in self._run(installed).items()}
        with _connected():
            found["The scheduler"] = self._client.run_on_scheduler(installed)
        for who, version in found.items():
            if version != __version__:
                has = f"has dslsdp {version}" if version else "cannot import dslsdp"
                raise ClusterError(
                    f"{who} {has}, and this process has {__version__}. Install the same version "
                    "on the scheduler and every worker."
                )
        self._workers = list(self._run(_capacity).values())

    def _await_workers(self) -> None:
        if self._threads_by_worker():
            return
        with _connected():
            demand = self._client.submit(int, pure=False)  # an adaptive cluster grows on demand
        deadline = time.monotonic() + self._wait
        try:
            while not self._threads_by_worker():
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The Dask scheduler has had no workers for {self._wait:g} s. Start some, "
                        "or wait longer with --wait or the Dask config key dslsdp.wait."
                    )
                time.sleep(0.1)
        finally:
            demand.release()

    def _threads_by_worker(self) -> dict[str, int]:
        with _connected():
            return dict(self._client.nthreads())

    def _run(self, function: Callable[..., Any]) -> dict[str, Any]:
        """Answers from every worker, less any that die while being asked."""
        with _connected():
            answers = self._client.run(function, on_error="return")
        for address, answer in answers.items():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise ClusterError(
                    f"Worker {address} failed a check with {type(answer).__name__}; its log has "
                    "the details. Give it the same packages as this process."
                )
        return {who: answer for who, answer in answers.items() if not isinstance(answer, OSError)}

    @property
    def threads(self) -> int:
        return max(1, sum(self._threads_by_worker().values()))

    def memory_per_task(self, tasks: int) -> int:
        shares = (memory // min(threads, tasks) for threads, memory, _ in self._workers)
        return min(shares, default=memory_limit())

    def free_memory(self) -> int:
        """For holding. Dask spreads chunks evenly, so the fullest worker sets the amount."""
        return len(self._workers) * min((free for *_, free in self._workers), default=0)

    def everywhere(self, probe: Callable[[], str | None]) -> dict[str, str]:
        """What `probe` complains of on each worker where it complains."""
        return {address: said for address, said in self._run(probe).items() if said}

    def compute(
        self,
        graph: dict[Any, Any],
        keys: list[Any],
        arrived: Callable[[Any], None],
        cache: Sequence[Any] = (),
    ) -> list[Any]:
        """The scheduler keeps the task of a cached value, and runs it again if that is lost."""
        new = [key for key in cache if key not in self.cached]
        graph |= {key: self.cached[key] for key in cache if key in self.cached}
        with _connected(), ignoring("Sending large graph"):  # waves bound its size
            futures = self._client.get(graph, [*keys, *new], sync=False)
        self.cached.update(zip(new, futures[len(keys) :], strict=True))
        futures = futures[: len(keys)]
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        results: dict[Any, Any] = {}
        try:
            for future in futures:
                future.add_done_callback(done.put)
            while len(results) < len(keys):
                try:
                    future = done.get(timeout=1)
                except queue.Empty:
                    self._await_workers()
                    continue
                results[future.key] = self._fetch(future)
                arrived(results[future.key])
        finally:
            for future in futures:
                future.release()
        return [results[key] for key in keys]

    def _fetch(self, future: Any) -> Any:
        patience = 5.0
        while True:
            try:
                return future.result(timeout=patience)
            except TimeoutError:
                if future.status == "error":  # the task's own
                    raise
                # The transfer is slow, or its worker died and there may be none to redo it.
                self._await_workers()
                patience *= 2
            except distributed.KilledWorker:
                raise ClusterError(
                    "One task killed several workers in turn, most likely for lack of memory. "
                    "Give the workers more, or store the data in smaller chunks."
                ) from None
            except (CancelledError, CommClosedError):
                raise _lost() from None

    def close(self) -> None:
        while self.cached:
            self.cached.popitem()[1].release()
        if self._owned:
            self._client.close()
