"""Wait for storage on threads that can be left behind, so that a stall never holds up a stop.

The threads of `concurrent.futures` would not do, since the interpreter waits for them as it exits.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from dslsdp.core.threads import check_cancelled, watch
from dslsdp.errors import StorageError, UnavailableError

T = TypeVar("T")
R = TypeVar("R")

# For each process. With their sockets, they fit in the 256 open files that macOS allows.
MOST_REQUESTS = 128
POLL_SECONDS = 0.1
# A job has a few things to tidy, and must end within ten seconds of a signal.
_TIDYING_SECONDS = 1.5

_places = [threading.Semaphore(MOST_REQUESTS)]
if hasattr(os, "register_at_fork"):  # a child has none of its parent's requests
    os.register_at_fork(after_in_child=lambda: _places.append(threading.Semaphore(MOST_REQUESTS)))


def places() -> threading.Semaphore:
    """One is held for each request in flight."""
    return _places[-1]


def start(work: Callable[[], T], watcher: Callable[[], object] | None = None) -> "Future[T]":
    """Do `work` on another thread, whose `check_cancelled` calls `watcher`."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def job() -> None:
        watch(watcher)
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=job, name="dslsdp-storage", daemon=True).start()
    return future


def at_once(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`work` on each item, where it mostly waits. The first item to fail gives the error."""
    items = list(items)
    return [work(item) for item in items] if len(items) < 2 else aside(work, items)


def together(*works: Callable[[], Any]) -> list[Any]:
    return at_once(lambda work: work(), works)


def aside(work: Callable[[T], R], items: list[T]) -> list[R]:
    """`at_once`, on other threads even for one item, so that this thread can be cancelled."""
    futures: list[Future[R]] = [Future() for _ in items]
    numbers, left = iter(range(len(items))), threading.Event()

    def stop_if_left() -> None:
        if left.is_set():
            raise CancelledError

    def serve() -> None:
        for number in numbers:
            stop_if_left()
            try:
                futures[number].set_result(work(items[number]))
            except BaseException as error:
                futures[number].set_exception(error)

    try:
        for _ in range(min(len(items), MOST_REQUESTS)):
            start(serve, stop_if_left)
        return list(map(_result, futures))
    finally:
        left.set()


@contextmanager
def tidying(failed: bool) -> Iterator[None]:
    """Clean up, if the store allows. After a failure or a signal it gets only a moment."""
    deadline = time.monotonic() + _TIDYING_SECONDS

    def hurry() -> None:
        if time.monotonic() > deadline:
            raise UnavailableError

    before = watch(hurry) if failed else None
    try:
        with suppress(StorageError):  # which must not hide the error that ended the job
            yield
    finally:
        if failed:
            watch(before)


def _result(future: "Future[T]") -> T:
    while not wait([future], POLL_SECONDS).done:
        check_cancelled()
    return future.result()
