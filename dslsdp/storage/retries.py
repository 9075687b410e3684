"""The one policy of timeouts and retries for remote storage."""

import logging
import math
import random
import re
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import wait
from numbers import Real
from typing import Any, TypeVar

import dask.config

from dslsdp.core.threads import check_cancelled
from dslsdp.errors import DslsdpError, InputError
from dslsdp.storage.concurrency import POLL_SECONDS, places, start

T = TypeVar("T")
log = logging.getLogger("dslsdp")

# A socket that is silent for a timeout is given up. Not every library can be told so, and none
# notices a stalled upload, so a whole attempt also has this many timeouts, and time for its bytes.
_TIMEOUTS_IN_ATTEMPT, _LEAST_BYTES_A_SECOND = 4, 2**17
_FIRST_PAUSE = 1 / 150  # of a timeout
# A 200 can hold the error of a copy that failed midway, and a 400 that of a slow or garbled upload.
_PASSING_STATUSES = {200, 408, 429, 500, 502, 503, 504, 509}
# The codes that botocore retries, whatever their status, and those of an upload that was cut short.
_PASSING_CODE = re.compile(
    "Throttl|SlowDown|LimitExceeded|ThroughputExceeded|TooManyRequests|TransactionInProgress"
    "|PriorRequestNotComplete|RequestTimeout|BadDigest|IncompleteBody|XAmzContentSHA256Mismatch"
)
# By name, since each HTTP library has its own, and any may be absent.
_NETWORK_ERROR = re.compile(
    "Timeout|Connection|Payload|IncompleteRead|HTTPClientError|ResponseParser|ServiceRe|Transport"
)
# Seconds of silence after which a request is repeated, and of failures before giving up.
_DEFAULT_SECONDS = {"timeout": 15, "patience": 300}
_answered: set[Hashable] = set()
_last_warning = [-math.inf]


def seconds(name: str) -> float:
    value = dask.config.get(f"dslsdp.storage.{name}", _DEFAULT_SECONDS[name])
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(
            f"The Dask config key dslsdp.storage.{name} is a number of seconds; got {value!r}."
        )
    return float(value)


class GaveUpError(OSError):
    """A failure that usually passes has outlasted the patience."""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _is_network(error: BaseException) -> bool:
    return any(_NETWORK_ERROR.search(kind.__name__) for kind in type(error).__mro__)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of any of fsspec's libraries."""
    for cause in _causes(error):
        if _is_network(cause):  # aiohttp gives a body that was cut short the code 400
            break
        response: Any = getattr(cause, "response", None)
        found = [getattr(cause, name, None) for name in ("status", "status_code", "code")]
        if isinstance(response, dict):
            found.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
        found.append(getattr(response, "status_code", None))
        if statuses := [status for status in found if isinstance(status, int) and status >= 200]:
            return statuses[0]
    return 403 if str(error).startswith("Forbidden: ") else None  # gcsfs keeps only that word


def code_of(error: BaseException) -> str | None:
    """S3's own name for an error."""
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    return next((r.get("Error", {}).get("Code") for r in responses if isinstance(r, dict)), None)


def passing(error: BaseException) -> bool:
    """Whether the same request may well succeed later."""
    if isinstance(error, DslsdpError):
        return False
    if (status := status_of(error)) is not None:
        return status in _PASSING_STATUSES or bool(_PASSING_CODE.search(code_of(error) or ""))
    return type(error) is OSError or any(map(_is_network, _causes(error)))


def describe(error: BaseException) -> str:
    if (status := status_of(error)) is None:
        *_, first = _causes(error)
        shown = first if isinstance(error, FileNotFoundError) and passing(error) else error
        return f"{type(shown).__name__}: {shown}"
    text = getattr(error, "strerror", None) or error
    return " ".join(filter(None, [f"HTTP {status}", code_of(error)])) + f": {text}"


def persist(
    request: Callable[[], T], what: str, server: Hashable, scrub: Callable[[str], str], size: float
) -> T:
    """Make a request that moves about `size` bytes, until it succeeds or patience runs out."""
    timeout, patience = seconds("timeout"), seconds("patience")
    tries, first_failure = 0, math.inf
    limit = _TIMEOUTS_IN_ATTEMPT * timeout + size / _LEAST_BYTES_A_SECOND
    while True:
        tries += 1
        try:
            value = _attempt(request, what, timeout, limit)
        except Exception as error:
            if status_of(error):
                _answered.add(server)
            if not passing(error):
                raise
            cause = scrub(describe(error)).rstrip(".")
            limit *= 2 if type(error) is TimeoutError else 1
        else:
            _answered.add(server)
            return value
        first_failure = min(first_failure, time.monotonic())
        failing = time.monotonic() - first_failure
        # A server that has never answered is more likely mistyped than down.
        if failing > (patience if server in _answered else min(timeout, patience)):
            raise GaveUpError(f"{cause}. That lasted for {tries} attempts in {failing:.0f} s")
        longest = timeout * min(_FIRST_PAUSE * 2 ** min(tries - 1, 16), 1)
        pause = random.SystemRandom().uniform(longest / 2, longest)  # so that workers spread out
        _tell(f"Cannot {what} yet: {cause}. Trying again in {pause:.1f} s.", timeout)
        _sleep(pause)


def _attempt(request: Callable[[], T], what: str, timeout: float, limit: float) -> T:
    check_cancelled()
    while not places().acquire(timeout=POLL_SECONDS):
        check_cancelled()
    try:
        future, begun, told = start(request), time.monotonic(), 0
        while not wait([future], POLL_SECONDS).done:
            check_cancelled()
            if (waited := time.monotonic() - begun) > limit:
                raise TimeoutError(f"no answer in {waited:.0f} s")
            if waited // timeout > told:
                told += 1
                _tell(f"Waiting to {what}, for {waited:.0f} s so far.", timeout)
        return future.result()
    finally:
        places().release()


def _tell(message: str, timeout: float) -> None:
    """Many requests fail together, so only one in each timeout is a warning."""
    loud = time.monotonic() - _last_warning[0] >= timeout
    if loud:
        _last_warning[0] = time.monotonic()
    log.log(logging.WARNING if loud else logging.DEBUG, "%s", message)


def _sleep(pause: float) -> None:
    end = time.monotonic() + pause
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(left, POLL_SECONDS))
        check_cancelled()
