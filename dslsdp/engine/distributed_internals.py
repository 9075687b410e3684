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


def restart_stranded(client: Any) -> None:
    """Start the tasks that preferred a worker which died when there was no other.

    The scheduler holds such a task back until that very worker joins again.
    """

    # Nested, so that the scheduler need not import this module.
    def restart(dask_scheduler: Any) -> None:
        waiting = getattr(dask_scheduler, "unrunnable", ())
        stranded = {task.key: "processing" for task in waiting if task.loose_restrictions}
        dask_scheduler.transitions(stranded, stimulus_id="dslsdp-restart")

    client.run_on_scheduler(restart)


async def running_keys(client: Any) -> list[Any]:
    """Those of released tasks too, which the scheduler has forgotten."""

    def running(dask_worker: Any) -> list[Any]:
        return [task.key for task in dask_worker.state.executing]

    answers = await client.run(running, on_error="ignore")
    return [key for keys in answers.values() for key in keys]
