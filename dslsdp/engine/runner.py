"""The one place that runs Dask graphs: in waves, with results in task order."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from dslsdp.engine.cluster import ClusterBackend, find_client
from dslsdp.engine.local import LocalBackend
from dslsdp.engine.process import single_thread
from dslsdp.engine.progress import progress_bar
from dslsdp.errors import DslsdpError, InputError
from dslsdp.results.journal import Journal
from dslsdp.sources.graphs import Call, build_graph

log = logging.getLogger("dslsdp")

# Threads idle only at the end of a wave, so a longer one wastes less; a shorter one saves sooner.
_TASKS_PER_THREAD = 16
# What a wave may carry to or from the driver.
_WAVE_BYTES = 2**27


@dataclass(frozen=True)
class Pass:
    """`count` independent tasks, each of which moves about `task_bytes` through the driver."""

    title: str
    count: int
    call: Callable[[int], Call]
    task_bytes: int = 0

    def graph(self, numbers: range) -> tuple[dict[Any, Any], list[Any]]:
        name = f"{self.title}-{uuid.uuid4().hex}"
        calls = {(name, number): (_guarded, *self.call(number)) for number in numbers}
        return build_graph(calls), list(calls)


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    # A user's error comes back as a value, so that no scheduler wraps it or logs a traceback.
    try:
        with single_thread():
            return function(*arguments)
    except DslsdpError as error:
        return type(error)(str(error))


def _complaint(check: Callable[[], None]) -> str | None:
    error = _guarded(check)
    return str(error) if error else None


class Engine:
    """Runs passes on the given or current cluster, else on Dask's configured scheduler."""

    backend: ClusterBackend | LocalBackend

    def __init__(self, client: Any = None, progress: bool | None = None) -> None:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None; got {progress!r}.")
        self._client, self._progress = client, progress
        self._exits = ExitStack()

    def __enter__(self) -> "Engine":
        client, owned = find_client(self._client)
        self.backend = LocalBackend() if client is None else ClusterBackend(client, owned)
        self._exits.enter_context(single_thread())
        self._exits.callback(self.backend.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def complaints(self, check: Callable[[], None]) -> dict[str, str]:
        """The message of the error that `check` raises, on each worker where it raises one."""
        return self.backend.everywhere(partial(_complaint, check))

    def run(self, work: Pass, journal: Journal | None = None) -> Iterator[Any]:
        """The result of each task in order. Those in `journal` are not computed again."""
        done = journal.done if journal else 0
        log.info("%s: %d tasks%s", work.title, work.count, f", {done} saved" if done else "")
        if journal:
            yield from journal.replay()
        with progress_bar(work.title, work.count, done, self._progress) as bar:

            def arrived(result: Any) -> None:
                if isinstance(result, DslsdpError):
                    raise result
                bar.update()

            while done < work.count:
                threads = self.backend.threads
                affordable = max(_WAVE_BYTES // max(work.task_bytes, 1), min(threads, 2))
                wave = range(
                    done, min(work.count, done + min(_TASKS_PER_THREAD * threads, affordable))
                )
                results = self.backend.compute(*work.graph(wave), arrived)
                if journal:
                    journal.append(results)
                    log.info("%s: saved %d of %d", work.title, wave.stop, work.count)
                yield from results
                done = wave.stop
