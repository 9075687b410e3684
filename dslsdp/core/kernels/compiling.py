"""Compile a function with numba when its module is imported, or load it from the cache.

A kernel's annotations are its signature. One with `Rows` among them is compiled for both float32
and float64. Every array is C-contiguous, and only those named `...Out` may be written to.
"""

import functools
import inspect
import shutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime.nrt import rtsys

from dslsdp.core.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

Rows: TypeAlias = Annotated[Array, "real", 2, True]
RowsOut: TypeAlias = Annotated[Array, "real", 2, False]
Reals: TypeAlias = Annotated[Array, "real", 1, True]
Vector: TypeAlias = Annotated[Array, "float64", 1, True]
VectorOut: TypeAlias = Annotated[Array, "float64", 1, False]
Matrix: TypeAlias = Annotated[Array, "float64", 2, True]
MatrixOut: TypeAlias = Annotated[Array, "float64", 2, False]
Singles: TypeAlias = Annotated[Array, "float32", 2, True]
SinglesOut: TypeAlias = Annotated[Array, "float32", 2, False]
Indices: TypeAlias = Annotated[Array, "int64", 1, True]
IndicesOut: TypeAlias = Annotated[Array, "int64", 1, False]
Table: TypeAlias = Annotated[Array, "int32", 2, True]
TableOut: TypeAlias = Annotated[Array, "int32", 2, False]

# Sums may be reordered, so that they use vector instructions. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


# A cast to int64, so that an inner function is compiled for one type of index alone.
index: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def inner(function: F) -> F:
    """A part of a kernel, which only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    return compiled


def kernel(function: F) -> F:
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
        _copy_installed_cache(function, Path(compiled.stats.cache_path))
        then = "Later runs will not need to."
    except RuntimeError:  # there is nowhere to write
        compiled = numba.njit(**_OPTIONS)(function)
        then = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written."
    kinds = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signatures = [tuple(_type(kind, real) for kind in kinds) for real in ("float32", "float64")]
    with event.install_listener("numba:compile", _Notice(then)):
        for signature in dict.fromkeys(signatures):
            if not _loaded(compiled, signature):
                compiled.compile(signature)
    compiled.disable_compile()
    return compiled


def _loaded(compiled: Any, signature: tuple[Any, ...]) -> bool:
    """Take it from the cache. `compile` would too, but only after importing the whole compiler."""
    try:
        with global_compiler_lock:
            rtsys.initialize(compiled.targetctx)
            compiled.add_overload(compiled._cache._load_overload(signature, compiled.targetctx))
    except Exception:  # it is not there, or numba has changed these private names
        return False
    return True


def _type(annotation: Any, real: str) -> Any:
    if annotation in (int, float):
        return numba.int64 if annotation is int else numba.float64
    dtype, dimensions, readonly = annotation.__metadata__
    element = getattr(numba, real if dtype == "real" else dtype)
    return numba.types.Array(element, dimensions, "C", readonly=readonly)


def _copy_installed_cache(function: Callable[..., Any], cache: Path) -> None:
    """numba ignores a cache that it cannot write to, such as one built into a read-only image."""
    source = Path(inspect.getfile(function))
    if cache != (installed := source.parent / "__pycache__"):
        with suppress(OSError):
            # The index goes last, so that another process never finds one without its code.
            for file in sorted(installed.glob(f"{source.stem}.{function.__name__}-*.nb[ci]")):
                if not (cache / file.name).exists():
                    staged = cache / f"{file.name}.{uuid.uuid4().hex}"
                    shutil.copyfile(file, staged)
                    staged.replace(cache / file.name)


class _Notice(event.Listener):
    def __init__(self, then: str) -> None:
        self._then = then

    def on_start(self, _: Any) -> None:
        _say_once(f"dslsdp: compiling its inner loops, which takes up to 30 s. {self._then}")

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
