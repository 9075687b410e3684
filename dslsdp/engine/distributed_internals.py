"""All that is read from distributed's private names. Each has a fallback, and a test."""

from typing import Any

import distributed


def is_asynchronous(client: Any) -> bool:
    """The public attribute is true only in the client's own event loop."""
    return bool(getattr(client, "asynchronous", False) or getattr(client, "_asynchronous", False))


def in_task() -> bool:
    """Whether this thread is running a task for a Dask worker."""
    try:
        worker = distributed.get_worker()
    except ValueError:
        return False
    try:
        return worker.get_current_task() is not None
    except KeyError:  # a thread of a worker's process, but not one that runs a task
        return False
