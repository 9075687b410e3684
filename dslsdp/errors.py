"""The errors and warnings that a user can meet."""


class DslsdpError(Exception):
    """Base of every error that a user can cause. The message names the cause and the cure."""


class InputError(DslsdpError, ValueError):
    """The data, the labels or an argument cannot be used as given."""


class StorageError(DslsdpError, OSError):
    """A store cannot be found, read or written."""


class ClusterError(DslsdpError, RuntimeError):
    """The Dask cluster cannot run the job."""


class DslsdpWarning(UserWarning):
    """The job ran, but something about the data or the answer deserves a look."""


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. Install it from the dslsdp source folder with: "
        f'pip install ".[{extra}]"'
    )
