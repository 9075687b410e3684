"""The errors and warnings that a user can meet."""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_filters = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # a child would wait for ever for a thread that it lacks
    os.register_at_fork(after_in_child=lambda: _filters.append(threading.RLock()))


class DslsdpError(Exception):
    """Base of every error that a user can cause. The message names the cause and the cure."""


class InputError(DslsdpError, ValueError):
    """The data, the labels or an argument cannot be used as given."""


class OpenItFirstError(InputError):
    """Another library reads this file. The message ends with lines of Python that do so."""


class TooFewRowsError(InputError):
    """The data has only `distinct` different rows, which is fewer than K."""

    distinct = 0


class StorageError(DslsdpError, OSError):
    """A store cannot be found, read or written."""


class AccessDeniedError(StorageError):
    """The store refuses these credentials, or there are none."""


class UnavailableError(StorageError):
    """The store went on failing, or stayed silent, for longer than is waited for."""


class OtherDataError(StorageError):
    """The data is not what the saved work of a job was done on."""


class ClusterError(DslsdpError, RuntimeError):
    """The Dask cluster cannot run the job."""


class DslsdpWarning(UserWarning):
    """The job ran, but something about the data or the answer deserves a look."""


def warn_of(messages: Iterable[str]) -> None:
    """From a function that a public one calls, so that the warnings point at the user's line."""
    for message in messages:
        warnings.warn(message, DslsdpWarning, stacklevel=4)


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. Install it from the dslsdp source folder with: "
        f'pip install ".[{extra}]"'
    )


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Hide another library's warning. The filters are shared, so threads take turns at them."""
    with _filters[-1], warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def printable(text: str) -> str:
    """`text` with no characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
