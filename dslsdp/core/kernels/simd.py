"""A tile of an integer matrix product, in LLVM's vector instructions.

This is the only code that depends on llvmlite. A word is 32 bits of a row: four 8-bit codes for
AVX-512 VNNI, or two 16-bit ones for AVX2, whose 8-bit instruction would overflow. Both give the
same sums. An instruction set that the CPU lacks is compiled to nothing.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

VNNI, AVX2 = 4, 2  # each is named by its codes in a word
# A tile is this many rows by this many centroids. With VNNI its sums fill 24 of the 32 registers.
TILE_ROWS, TILE_CENTROIDS = 6, 64

_FEATURES = {VNNI: {"+avx512vnni", "+avx512bw"}, AVX2: {"+avx2"}}
_INT = ir.IntType(32)


def _supported() -> tuple[int, ...]:
    """Fastest first, for the CPU that numba compiles for."""
    config: Any = numba.config
    if config.DISABLE_JIT or not config.ENABLE_AVX:
        return ()
    try:
        named = config.CPU_FEATURES
        features = binding.get_host_cpu_features().flatten() if named is None else named
    except RuntimeError:  # LLVM cannot tell on this system
        return ()
    return tuple(kind for kind, needs in _FEATURES.items() if needs <= set(features.split(",")))


SUPPORTED = _supported()


def _multiply_add(builder: Any, kind: int, sums: Any, row: Any, centroids: Any) -> Any:
    """Add to each lane of `sums` the products of the codes in that lane's two words."""
    vector = sums.type
    if kind == VNNI:
        name, arguments = "llvm.x86.avx512.vpdpbusd.512", [sums, row, centroids]
    else:
        halves = ir.VectorType(ir.IntType(16), 16)
        name = "llvm.x86.avx2.pmadd.wd"
        arguments = [builder.bitcast(words, halves) for words in (row, centroids)]
    signature = ir.FunctionType(vector, [argument.type for argument in arguments])
    found = builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)
    return found if kind == VNNI else builder.add(sums, found)


def _emit(builder: Any, kind: int, rows: Any, table: Any, out: Any, words: Any, width: Any) -> None:
    lanes, registers = (16, 4) if kind == VNNI else (8, 2)
    vector, number = ir.VectorType(_INT, lanes), words.type

    def vector_at(pointer: Any, offset: Any, element: Any = _INT) -> Any:
        address = builder.gep(pointer, [offset])
        return builder.bitcast(address, ir.VectorType(element, lanes).as_pointer())

    def table_vector(line: Any, column: int) -> Any:
        offset = builder.add(builder.mul(line, number(TILE_CENTROIDS)), number(column))
        return builder.load(vector_at(table, offset), align=4)

    for first in range(0, TILE_CENTROIDS, lanes * registers):
        columns = range(first, first + lanes * registers, lanes)
        sums = {
            (i, column): cgutils.alloca_once_value(builder, table_vector(number(0), column))
            for i in range(TILE_ROWS)
            for column in columns
        }
        with cgutils.for_range(builder, words) as loop:
            line = builder.add(loop.index, number(1))
            centroids = {column: table_vector(line, column) for column in columns}
            for i in range(TILE_ROWS):
                offset = builder.add(builder.mul(words, number(i)), loop.index)
                word = builder.load(builder.gep(rows, [offset]))
                row = builder.insert_element(vector(ir.Undefined), word, _INT(0))
                row = builder.shuffle_vector(row, row, vector([0] * lanes))
                for column in columns:
                    total = builder.load(sums[i, column])
                    total = _multiply_add(builder, kind, total, row, centroids[column])
                    builder.store(total, sums[i, column])
        for (i, column), total in sums.items():
            offset = builder.add(builder.mul(width, number(i)), number(column))
            floats = builder.sitofp(builder.load(total), ir.VectorType(ir.FloatType(), lanes))
            builder.store(floats, vector_at(out, offset, ir.FloatType()), align=4)


@intrinsic
def multiply_tile(_: Any, kind: Any, rows: Any, i: Any, table: Any, block: Any, out: Any) -> Any:
    """Fill the tile of `out` that starts at row i and at centroid `block` * TILE_CENTROIDS.

    `rows` is (n, words). `table[block]` is lines of TILE_CENTROIDS words: first what each sum
    starts from, and then each word of the centroids in turn.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        chosen, _, first_row, _, block_number, _ = arguments

        def line_of(argument: int, line: Any) -> tuple[Any, Any]:
            array = context.make_array(signature.args[argument])
            array = array(context, builder, arguments[argument])
            width = builder.extract_value(array.shape, 1)
            return builder.gep(array.data, [builder.mul(line, width)]), width

        (left, words), (right, _) = line_of(1, first_row), line_of(3, block_number)
        corner, width = line_of(5, first_row)
        corner = builder.gep(corner, [builder.mul(block_number, width.type(TILE_CENTROIDS))])
        for supported in SUPPORTED:
            with builder.if_then(builder.icmp_signed("==", chosen, chosen.type(supported))):
                _emit(builder, supported, left, right, corner, words, width)

    return numba.void(numba.int64, rows, numba.int64, table, numba.int64, out), generate
