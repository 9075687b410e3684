"""A tile of an integer matrix product, and a row's least score, in LLVM's vector instructions.

A word is four 8-bit codes. A row's codes are raised by an offset, since the instructions take one
side without signs, and each sum starts from minus what that adds. An instruction set that the CPU
lacks is compiled to nothing.

AVX-512 VNNI adds the products of a word into 32 bits. Plain AVX-512 and AVX2 add those of each half
of a word into 16 bits, which is twice as fast as widening them. Those sums wrap around, so they are
exact if their last value fits, and they are widened after each segment of the words.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numba
from llvmlite import binding, ir
from numba import extending
from numba.core import cgutils

VNNI, AVX512, AVX2 = range(3)
# A tile is this many rows by a panel of centroids, whose size goes by the instruction set. Its sums
# fill three quarters of the registers.
TILE_ROWS, PANEL = 6, (64, 64, 16)
# Centroids are scored so many at a time, and each place in such a block is a lane.
BLOCK = 64

# For each instruction set, the words in a segment, and the largest code, which is also the offset.
# Sums in 16 bits saturate unless two products, 2 * 180 * 90, are below 2^15.
SEGMENT_WORDS, LARGEST_CODE = (2**20, 32, 32), (127, 90, 90)
# For those, the codes in one half of a segment's words have at most this length before rounding,
# and so 180 after it. A product of two such vectors is below 2^15.
LONGEST_HALF = 176

_FEATURES = {VNNI: {"+avx512vnni", "+avx512bw"}, AVX512: {"+avx512bw"}, AVX2: {"+avx2"}}
# The instructions that multiply bytes into 16 bits, and that widen those.
_IN_16_BITS = {
    AVX512: ("llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"),
    AVX2: ("llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"),
}
_BYTE, _SHORT, _INT = ir.IntType(8), ir.IntType(16), ir.IntType(32)
# The callers of such a function leave out its first argument.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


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


def _call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _multiply_add(builder: Any, kind: int, sums: Any, row: Any, centroids: Any) -> Any:
    """Add to each lane of `sums` the products of the codes in that lane's two words."""
    if kind == VNNI:
        return _call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, row, centroids)
    as_bytes = ir.VectorType(_BYTE, 2 * sums.type.count)
    codes = (builder.bitcast(words, as_bytes) for words in (row, centroids))
    return builder.add(sums, _call(builder, _IN_16_BITS[kind][0], sums.type, *codes))


def _widened(builder: Any, kind: int, sums: Any) -> Any:
    if kind == VNNI:
        return sums
    wide, ones = ir.VectorType(_INT, sums.type.count // 2), sums.type([1] * sums.type.count)
    return _call(builder, _IN_16_BITS[kind][1], wide, sums, ones)


def _emit(builder: Any, kind: int, rows: Any, table: Any, out: Any, words: Any, width: Any) -> None:
    """`rows` has a pointer to each of the tile's."""
    lanes = 8 if kind == AVX2 else 16
    vector, number, columns = ir.VectorType(_INT, lanes), words.type, range(0, PANEL[kind], lanes)
    sum_type = vector if kind == VNNI else ir.VectorType(_SHORT, 2 * lanes)
    step = SEGMENT_WORDS[kind]

    def vector_at(pointer: Any, offset: Any, element: Any = _INT) -> Any:
        address = builder.gep(pointer, [offset])
        return builder.bitcast(address, ir.VectorType(element, lanes).as_pointer())

    def table_vector(line: Any, column: int) -> Any:
        offset = builder.add(builder.mul(line, number(PANEL[kind])), number(column))
        return builder.load(vector_at(table, offset), align=4)

    def row_vector(i: int, word: Any) -> Any:
        value = builder.load(builder.gep(rows[i], [word]))
        row = builder.insert_element(vector(ir.Undefined), value, _INT(0))
        return builder.shuffle_vector(row, row, vector([0] * lanes))

    def segment_sums(first: Any, earlier_segments: Any) -> dict[Any, Any]:
        top, sums = builder.add(first, earlier_segments), {}
        for i, column in product(range(TILE_ROWS), columns):
            start = builder.bitcast(table_vector(top, column), sum_type)
            sums[i, column] = cgutils.alloca_once_value(builder, start)
        left = builder.sub(words, first)
        count = builder.select(builder.icmp_signed("<", left, number(step)), left, number(step))
        with cgutils.for_range(builder, count) as loop:
            line = builder.add(builder.add(top, loop.index), number(1))
            centroids = {column: table_vector(line, column) for column in columns}
            for i in range(TILE_ROWS):
                row = row_vector(i, builder.add(first, loop.index))
                for column in columns:
                    total = builder.load(sums[i, column])
                    total = _multiply_add(builder, kind, total, row, centroids[column])
                    builder.store(total, sums[i, column])
        return {at: _widened(builder, kind, builder.load(total)) for at, total in sums.items()}

    def add_to_out(found: dict[Any, Any], is_first: bool) -> None:
        for (i, column), total in found.items():
            offset = builder.add(builder.mul(width, number(i)), number(column))
            place = vector_at(out, offset, ir.FloatType())
            floats = builder.sitofp(total, ir.VectorType(ir.FloatType(), lanes))
            floats = floats if is_first else builder.fadd(floats, builder.load(place, align=4))
            builder.store(floats, place, align=4)

    add_to_out(segment_sums(number(0), number(0)), is_first=True)
    if kind != VNNI:
        with cgutils.for_range_slice(builder, number(step), words, number(step)) as (at, done):
            add_to_out(segment_sums(at, builder.add(done, number(1))), is_first=False)


@intrinsic
def multiply_tile(_: Any, kind: Any, codes: Any, rows: Any, panel: Any, out: Any, at: Any) -> Any:
    """Fill the first lines of `out`, from the column `at`, for the first `rows` of the `codes`.

    `codes` is (n, words). `panel` is lines of one word for each of its centroids. For each segment,
    it has what each sum starts from, and then each word of the centroids in turn.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        chosen, *_, first_column = arguments
        typed = zip(signature.args[1:-1], arguments[1:-1], strict=True)
        codes, rows, panel, out = (context.make_array(t)(context, builder, a) for t, a in typed)
        words, width = (builder.extract_value(matrix.shape, 1) for matrix in (codes, out))
        numbers = (builder.load(builder.gep(rows.data, [_INT(i)])) for i in range(TILE_ROWS))
        left = [builder.gep(codes.data, [builder.mul(number, words)]) for number in numbers]
        right, corner = panel.data, builder.gep(out.data, [first_column])
        for supported in SUPPORTED:
            with builder.if_then(builder.icmp_signed("==", chosen, chosen.type(supported))):
                _emit(builder, supported, left, right, corner, words, width)

    return numba.void(numba.int64, codes, rows, panel, out, numba.int64), generate


@intrinsic
def least_lane(_: Any, lanes: Any, i: Any) -> Any:
    """The first place of the least in line i of `lanes`, which is (n, `BLOCK`) and has no NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        number, vector = arguments[1].type, ir.VectorType(ir.FloatType(), BLOCK)
        start = builder.gep(first, [builder.mul(arguments[1], number(BLOCK))])
        least = line = builder.load(builder.bitcast(start, vector.as_pointer()), align=4)
        while half := least.type.count // 2:
            halves = [_shuffled(builder, least, range(at, at + half)) for at in (0, half)]
            least = builder.select(builder.fcmp_ordered("<", *halves), *halves)
        same = builder.fcmp_ordered("==", line, _shuffled(builder, least, [0] * BLOCK))
        return builder.cttz(builder.bitcast(same, number), ir.IntType(1)(1))

    return numba.int64(lanes, numba.int64), generate


def _shuffled(builder: Any, vector: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(places))([*places]))
