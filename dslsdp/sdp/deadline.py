"""Keeping to a deadline with steps that cannot be stopped: none begins unless it should end."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dslsdp.core.threads import watch

# The one clock of the proofs. It is the time of day, since deadlines travel to workers.
clock: Callable[[], float] = time.time


def now() -> float:
    return clock()


def eigenvalue_seconds(side: int) -> float:
    """About how long one core takes to find the eigenvalues of a symmetric matrix."""
    return 1e-10 * side**3


class StepTimes:
    """How long each kind of step takes here.

    That is what it took last. Until it has been taken, it is its `usual` time on one core, or more
    if the other steps have been slower than usual.
    """

    def __init__(self, **usual: float) -> None:
        self._usual, self._taken = usual, dict[str, float]()

    def seconds(self, *steps: str) -> float:
        usual = sum(self._usual[step] for step in self._taken)
        slowness = max(1.0, sum(self._taken.values()) / usual) if usual else 1.0
        return sum(self._taken.get(step, slowness * self._usual[step]) for step in steps)

    @contextmanager
    def timing(self, step: str, times: int = 1) -> Iterator[None]:
        began = now()
        yield
        self._taken[step] = (now() - began) / times


class _TimeIsUpError(Exception):
    pass


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Leave the body at its first check for cancellation after the deadline."""

    def check() -> None:
        if before:
            before()
        if now() > deadline:
            raise _TimeIsUpError

    before = watch(check)
    try:
        with suppress(_TimeIsUpError):
            yield
    finally:
        watch(before)
