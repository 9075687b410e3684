"""Ask memory for a row ahead of its use.

A loop that skips rows, or that works long on each, otherwise waits for memory half of its time.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from dslsdp.core.arrays import Array

# A loop asks for the row that comes so many turns later.
AHEAD = 2
CACHE_LINE = 64
_ADDRESS, _INT = ir.IntType(8).as_pointer(), ir.IntType(32)
# LLVM's flags: it will be read, it should come to the nearest cache, and it is data.
_HOW = _INT(0), _INT(3), _INT(1)


def prefetch(X: Array, i: int) -> None:
    """Row i need not exist. Only compiled code does anything for it."""


@intrinsic
def _each_line(_: Any, X: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, row = context.make_array(X)(context, builder, arguments[0]), arguments[1]
        size, number = builder.extract_value(array.strides, 0), row.type
        first = builder.gep(builder.bitcast(array.data, _ADDRESS), [builder.mul(row, size)])
        kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INT, _INT, _INT])
        ask = builder.module.declare_intrinsic("llvm.prefetch", [_ADDRESS], kind)
        with cgutils.for_range_slice(builder, number(0), size, number(CACHE_LINE)) as (at, _):
            builder.call(ask, [builder.gep(first, [at]), *_HOW])

    return types.void(X, types.int64), generate


@overload(prefetch, inline="always", strict=False)
def _compiled(*_: Any) -> Any:
    emitted: Any = _each_line
    return lambda X, i: emitted(X, i)
