"""Settings of the whole process that tasks depend on."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, at the most that it would raise them to itself.
_ALLOCATOR = {-1: 2**26, -3: 2**25}
_DASK_TRIM_THRESHOLD = "65536"


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_thread() -> Iterator[None]:
    """One BLAS thread, since tasks fill the cores. The last holder restores the old number."""
    with _lock:
        _holders.append(_holders[0] if _holders else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


@cache
def reuse_freed_memory() -> None:
    """Undo Dask's default for its workers, under which every temporary array is fresh pages."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_TRIM_THRESHOLD:
        with suppress(OSError, AttributeError, TypeError):  # not glibc
            for parameter, value in _ALLOCATOR.items():
                ctypes.CDLL(None).mallopt(parameter, value)
