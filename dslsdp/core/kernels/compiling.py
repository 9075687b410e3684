"""Compile a function with numba when it is first called, unless the cache has it.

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

from dslsdp.core.arrays import Array
from dslsdp.core.kernels.numba_internals import load_from_cache, uncounted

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
SingleVector: TypeAlias = Annotated[Array, "float32", 1, True]
SingleVectorOut: TypeAlias = Annotated[Array, "float32", 1, False]
Codes: TypeAlias = Annotated[Array, "int8", 2, True]
CodesOut: TypeAlias = Annotated[Array, "int8", 2, False]
Shorts: TypeAlias = Annotated[Array, "int16", 2, True]
Counts: TypeAlias = Annotated[Array, "int64", 2, True]
CountsOut: TypeAlias = Annotated[Array, "int64", 2, False]

# Sums may be reordered, so that they use vector instructions. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


# A cast to int64, so that an inner function is compiled for one type of index alone.
index: Callable[[Any], int] = np.int64  # type: ignore[assignment]
# An index that is not checked for being negative.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


def inner(function: F) -> F:
    """A part of a kernel, which only compiled code calls. It may not make or return an array.

    So it counts no references. Each count is atomic, and stalls the loop around it.
    """
    return allocating(function, **uncounted())


def allocating(function: F, **further: Any) -> F:
    """As `inner`, for a part that makes arrays."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    compiled: Any = numba.njit(**options, **further)(function)
    return compiled


def kernel(function: F) -> F:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    wrapped: Any = functools.update_wrapper(_Kernel(function), function)
    KERNELS.append(wrapped)
    return wrapped


class _Kernel:
    """Has one numba function for each precision, since most fits need only one of them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        kinds = [each.annotation for each in inspect.signature(function).parameters.values()]
        self._real_at = next((at for at, kind in enumerate(kinds) if kind in (Rows, RowsOut)), None)
        reals = ("d",) if self._real_at is None else ("f", "d")
        self.signatures = {real: tuple(_type(kind, real) for kind in kinds) for real in reals}
        self._ready: dict[str, Any] = {}
        with suppress(RuntimeError):  # there is nowhere for a cache
            for real, signature in self.signatures.items():
                if load_from_cache(dispatcher := self._with_cache(), signature):
                    dispatcher.disable_compile()
                    self._ready[real] = dispatcher

    def __call__(self, *arguments: Any) -> Any:
        real = "d" if self._real_at is None else arguments[self._real_at].dtype.char
        return (self._ready.get(real) or self.compiled(real))(*arguments)

    def compiled(self, real: str) -> Any:
        if real not in self._ready:
            self._ready[real] = self._compile(self.signatures[real])
        return self._ready[real]

    def _with_cache(self) -> Any:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(self._function)
        _copy_installed_cache(self._function, Path(dispatcher.stats.cache_path))
        return dispatcher

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        for _ in range(2):
            try:
                cached = self._with_cache()
            except RuntimeError:  # there is nowhere to write
                break
            try:
                return _compiled(cached, signature, "Later runs will not need to.")
            except Exception:  # the cache is damaged, full, or another user's
                with suppress(OSError):
                    for file in _cache_files(self._function, Path(cached.stats.cache_path)):
                        file.unlink()
        then = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written."
        return _compiled(numba.njit(**_OPTIONS)(self._function), signature, then)


KERNELS: list[_Kernel] = []


def _compiled(dispatcher: Any, signature: tuple[Any, ...], then: str) -> Any:
    with event.install_listener("numba:compile", _Notice(then)):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _cache_files(function: Callable[..., Any], folder: Path) -> list[Path]:
    """The code, and then its index."""
    module = Path(inspect.getfile(function)).stem
    return sorted(folder.glob(f"{module}.{function.__name__}-*.nb[ci]"))


def _type(annotation: Any, real: str) -> Any:
    if annotation in (int, float):
        return numba.int64 if annotation is int else numba.float64
    dtype, dimensions, readonly = annotation.__metadata__
    element = numba.from_dtype(np.dtype(real if dtype == "real" else dtype))
    return numba.types.Array(element, dimensions, "C", readonly=readonly)


def _copy_installed_cache(function: Callable[..., Any], cache: Path) -> None:
    """numba ignores a cache that it cannot write to, such as one built into a read-only image."""
    if cache != (installed := Path(inspect.getfile(function)).parent / "__pycache__"):
        with suppress(OSError):
            # The index goes last, so that another process never finds one without its code.
            for file in _cache_files(function, installed):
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
