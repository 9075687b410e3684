"""Temporary files for inputs that cannot be read by rows as they are stored.

They have no name, so the system frees them when the last array that maps them is gone.
"""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import dask.config
import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.location import Location


def temporary_folder() -> Location:
    return Location.of(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


@contextmanager
def staged_file() -> Iterator[IO[bytes]]:
    folder = temporary_folder()
    with (
        folder.explained("write a temporary file in"),
        tempfile.TemporaryFile(dir=folder.url) as file,
    ):
        yield file


def staged_array(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros on disk."""
    if not (size := math.prod(shape) * np.dtype(dtype).itemsize):
        return np.zeros(shape, dtype)
    with staged_file() as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is an error here, and a crash later
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, dtype, "w+" if os.name == "nt" else "r+", shape=shape))
