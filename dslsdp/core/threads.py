"""The threads that the mathematics may use, and the checks by which it can be cancelled."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_own = threading.local()
# With more threads than this, short calls of NumPy spend most of their time on passing the GIL.
_MOST_IN_PYTHON = 2
_turns = [threading.Semaphore(_MOST_IN_PYTHON)]
if hasattr(os, "register_at_fork"):  # a child has none of the threads that hold its turns
    os.register_at_fork(after_in_child=lambda: _turns.append(threading.Semaphore(_MOST_IN_PYTHON)))


def python_turn() -> threading.Semaphore:
    """To hold during work that is mostly Python's."""
    return _turns[-1]


@contextmanager
def helped_by(pool: Executor | None) -> Iterator[None]:
    """Let `parallel_map` use `pool`, when it is called from this thread."""
    before, _own.pool = getattr(_own, "pool", None), pool
    try:
        yield
    finally:
        _own.pool = before


def parallel_map(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item. The items never depend on the threads, so neither does the answer."""
    pool = getattr(_own, "pool", None)
    results = []
    for result in (pool.map if pool is not None and len(items) > 1 else map)(work, items):
        results.append(result)
        check_cancelled()
    return results


def once(method: Callable[..., R]) -> Callable[..., Any]:
    """Keep a method's value for each of its arguments. Other threads wait while one makes it."""

    @wraps(method)
    def kept(self: Any, *arguments: Any) -> R:
        values, key = vars(self).setdefault("_kept", {}), (method, *arguments)
        if key not in values:
            with vars(self).setdefault("_making", threading.RLock()):
                if key not in values:
                    with helped_by(None):  # a helper could be waiting for this very value
                        values[key] = method(self, *arguments)
        return values[key]

    return kept


def watch(watcher: Callable[[], object] | None) -> Callable[[], object] | None:
    """Have this thread's `check_cancelled` call `watcher`. Returns the one before."""
    before, _own.watcher = getattr(_own, "watcher", None), watcher
    return before


def check_cancelled() -> None:
    """Long loops call this, since Ctrl-C reaches only the main thread."""
    if watcher := getattr(_own, "watcher", None):
        watcher()
