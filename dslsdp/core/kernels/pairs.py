"""Each row's nearest among the rows of a higher rank."""

from dslsdp.core.kernels.compiling import Indices, IndicesOut, Rows, VectorOut, kernel


@kernel
def keep_nearest(
    table: Rows, lines: Indices, columns: Indices, squares: VectorOut, partners: IndicesOut
) -> None:
    """`table[i, j]` is the squared distance between the rows of ranks `lines[i]` and `columns[j]`.

    Of each pair, the one with the higher number keeps the other, if it has no nearer one yet.
    """
    for i in range(len(lines)):
        for j in range(len(columns)):
            square, later = table[i, j], max(lines[i], columns[j])
            if square <= squares[later]:
                earlier = min(lines[i], columns[j])
                if earlier != later and (square < squares[later] or earlier < partners[later]):
                    squares[later], partners[later] = square, earlier
