"""Run graphs on a `distributed` cluster, after checking that it can do the job."""

import asyncio
import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import dask
import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import parse_timedelta
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from dslsdp.engine.distributed_internals import is_asynchronous, restart_stranded, running_keys
from dslsdp.engine.memory import Capacity, capacity, free_among, memory_among, memory_limit
from dslsdp.errors import ClusterError, DslsdpError, InputError, ignoring
from dslsdp.location import redact
from dslsdp.sources.graphs import opaque
from dslsdp.version import __version__

DEFAULT_WAIT = "60s"
# Workers come and go, but asking for their number costs a round trip.
_RECOUNT_SECONDS = 1.0
# A job must end within ten seconds of a signal, and has to tidy up as well.
_OUTLAST_SECONDS = 4.0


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
    if is_asynchronous(client):
        raise ClusterError(
            "The Dask client is asynchronous, and dslsdp waits for its answers. Pass the "
            "scheduler's address as client=, and make the call with asyncio.to_thread."
        )
    if isinstance(client, distributed.Client):
        return client, False
    address = getattr(client, "scheduler_address", client)
    if not isinstance(address, str):
        raise InputError(f"client must be a Dask Client, cluster or address; got {client!r:.60}.")
    if "@" in address:  # Dask would refuse it too, and quote it
        raise InputError("A scheduler's address takes no user name or password. Leave them out.")
    try:
        with ignoring(category=distributed.versions.VersionMismatchWarning):
            timeout = dask.config.get("dslsdp.wait", None)
            patience = {} if timeout is None else {"timeout": timeout}
            return distributed.Client(client, set_as_default=False, **patience), True
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = " ".join(map(redact, str(error.__cause__ or error).rstrip(".").split(" ")))
        raise ClusterError(
            f"The Dask scheduler at {redact(str(address))} did not answer ({cause}). Check the "
            "address, that the scheduler is running, and any TLS settings."
        ) from None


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


def _describe_workers() -> Callable[[Any], dict[str, tuple[int, int]]]:
    # Nested, so that the scheduler need not import this module.
    def describe(dask_scheduler: Any) -> dict[str, tuple[int, int]]:
        return {a: (w.nthreads, w.memory_limit) for a, w in dask_scheduler.workers.items()}

    return describe


async def _beside_the_event_loop(probe: Callable[[], Any]) -> Any:
    """A probe may import the kernels, and a worker must answer while they compile."""
    return await asyncio.to_thread(probe)


class ClusterBackend:
    remote, in_process = True, False

    def __init__(self, client: distributed.Client, owned: bool) -> None:
        self._client, self._owned, self.scheduler = client, owned, client.get
        self._wait = float(parse_timedelta(dask.config.get("dslsdp.wait", DEFAULT_WAIT)))
        scheduler = getattr(client.cluster, "scheduler", None)
        self.has_scheduler = isinstance(scheduler, distributed.Scheduler)  # in this very process
        self._workers: list[Capacity] = []
        self._threads, self._counted_at = dict[str, int](), 0.0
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
        with _connected():
            described = self._client.run_on_scheduler(_describe_workers())
        self._workers = [
            replace(found, threads=described[address][0]).within(described[address][1])
            for address, found in self._run(capacity).items()
            if address in described
        ]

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

    def _run(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Answers from every worker, less any that die while being asked."""
        with _connected():
            answers = self._client.run(function, *arguments, on_error="return")
        for address, answer in answers.items():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise ClusterError(
                    f"Worker {address} failed a check with {type(answer).__name__}; its log has "
                    "the details. Give it the same packages as this process."
                )
        return {who: answer for who, answer in answers.items() if not isinstance(answer, OSError)}

    @property
    def workers(self) -> dict[str, int]:
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS or not self._threads:
            self._threads, self._counted_at = self._threads_by_worker(), time.monotonic()
        return self._threads

    @property
    def threads(self) -> int:
        return max(1, sum(self.workers.values()))

    def memory_per_task(self, tasks: int) -> int:
        limits = zip(self._workers, memory_among(self._workers, tasks), strict=True)
        shares = (limit // min(worker.threads, tasks) for worker, limit in limits)
        return min(shares, default=memory_limit())

    def total_memory(self) -> int:
        return sum(memory_among(self._workers, len(self._workers))) or memory_limit()

    def free_memory(self) -> int:
        """For caching. Dask spreads chunks evenly, so the fullest worker sets the amount."""
        return len(self._workers) * min(free_among(self._workers), default=0)

    def everywhere(self, probe: Callable[[], str | None]) -> dict[str, str]:
        """What `probe` complains of on each worker where it complains."""
        answers = self._run(_beside_the_event_loop, opaque(probe))
        return {address: said for address, said in answers.items() if said}

    def start(
        self, graph: dict[Any, Any], keys: list[str], earlier: dict[str, Any], homes: dict[str, str]
    ) -> list[Any]:
        """The scheduler keeps the task of a cached value, and runs it again if that is lost."""
        if not keys:
            return []
        placement = {"workers": homes.get, "allow_other_workers": True}
        layer = MaterializedLayer(graph | earlier, annotations=placement)
        layered = HighLevelGraph({"dslsdp": layer}, {"dslsdp": set()})
        with _connected(), ignoring("Sending large graph"):  # the window bounds its size
            return list(self._client.get(layered, keys, sync=False))

    def wait(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            try:
                return finished.get(timeout=1)
            except queue.Empty:
                self._after_a_silence()

    def _after_a_silence(self) -> None:
        self._await_workers()
        with _connected():
            restart_stranded(self._client)

    def check(self, future: Any) -> None:
        failed = isinstance(future.type, type) and issubclass(future.type, DslsdpError)
        if failed or future.status in ("error", "cancelled"):
            self._fetch(future)

    def fetch(self, futures: list[Any]) -> list[Any]:
        return [self._fetch(future) for future in futures]

    def _fetch(self, future: Any) -> Any:
        patience = 5.0
        while True:
            try:
                value = future.result(timeout=patience)
            except TimeoutError:
                if future.status == "error":  # the task's own
                    raise
                # The transfer is slow, or its worker died and there may be none to redo it.
                self._after_a_silence()
                patience *= 2
            except distributed.KilledWorker:
                raise ClusterError(
                    "One task killed several workers in turn, most likely for lack of memory. "
                    "Give the workers more, or store the data in smaller chunks."
                ) from None
            except Exception as error:
                cut_off = isinstance(error, CancelledError | CommClosedError)
                if cut_off or self._client.status != "running":
                    raise _lost() from None
                raise
            else:
                if isinstance(value, DslsdpError):
                    raise value
                return value

    def release(self, future: Any) -> None:
        future.release()

    def outlast(self, keys: set[str]) -> None:
        """Wait a while for these released tasks, since Dask cannot stop one that has begun."""

        async def ended() -> None:
            while True:
                await asyncio.sleep(0.1)  # first, for the workers to hear of the release
                if keys.isdisjoint(await running_keys(self._client)):
                    return

        with suppress(Exception):  # which must not hide the error that ended the job
            self._client.sync(ended, callback_timeout=_OUTLAST_SECONDS)

    def close(self) -> None:
        if self._owned:
            self._client.close()
