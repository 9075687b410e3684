"""Tell the names of a text table from its values, or say that they could be either."""

import re
from typing import Any, NamedTuple

import numpy as np

from dslsdp.errors import InputError
from dslsdp.sources.tables.numbers import POINT, could_be_number

# A first row is compared with at most so many others, and is unlike them only if they are enough.
_COMPARED_ROWS, _ENOUGH_ROWS = 200, 5
# A cell with no value, a spreadsheet's error, or a spoilt number such as <0.1. Units are none.
_FLAWED = re.compile(r"#.*|\W*[\d.,]+\W*")


class Row(NamedTuple):
    line: int  # the lines before it
    cells: list[str]
    end: int  # the lines up to its end


def find_header(
    rows: list[Row], width: int, numeric: list[int], header: bool | None
) -> tuple[Row | None, int]:
    """The row of names, and the index of the first row of values. `header` says if there is one."""
    start = next((i for i, row in enumerate(rows) if _has_values(row.cells, width, numeric)), 0)
    cells, blanks = rows[start].cells, index_levels(rows[start].cells)
    # The fullest row above the values has the names. The rest are titles, or units.
    above = rows[:start] if width > 1 else rows[:start][::-1]
    names = max(
        above, key=lambda r: (_names_in(r.cells, width, numeric), len(r.cells)), default=None
    )
    names = names if names and _names_in(names.cells, width, numeric) else None
    if header is False and names:
        return None, rows.index(names)
    first, given = start, header is not None
    while first and rows[first - 1] is not names and _is_flawed(rows[first - 1], width, numeric):
        first -= 1
    if header is None and names:
        _refuse_levels(rows, rows.index(names), start, numeric)
    elif header is None:
        numbered = blanks and cells[blanks:] == [*map(str, range(len(cells) - blanks))]  # by pandas
        header = bool(numbered) or not (numeric or any(_recurs(rows, j) for j in range(len(cells))))
    doubtful = not header and first == start and (not names or len(names.cells) < width)
    if doubtful and not given and _stands_out(rows[start:], numeric):
        raise InputError(
            f"Line {rows[start].line + 1} ({', '.join(cells[:6])}) could be column names or "
            "values. Say which with --header or --no-header."
        )
    return (rows[start], start + 1) if header and not names else (names, first)


def index_levels(names: list[str]) -> int:
    """The blanks that a row starts with, as pandas leaves them above its index."""
    return next((j for j, name in enumerate(names) if name), 0)


def _has_values(cells: list[str], width: int, numeric: list[int]) -> bool:
    if len(cells) != width:  # a short row of numbers is damaged data, not a title
        return len(cells) > 1 and all(map(could_be_number, cells))
    # A dash may be a missing value or a missing unit, and Na is sodium.
    own = [cells[j] for j in numeric if cells[j] not in ("", "-")]
    values = sum(could_be_number(cell) or (POINT.is_missing(cell) and cell != "Na") for cell in own)
    return bool(own) and 2 * values >= len(own)


def _names_in(cells: list[str], width: int, numeric: list[int]) -> int:
    """0 for a title. R leaves out the name of its column of row names."""
    named = {j for j, cell in enumerate(cells, width - len(cells)) if cell not in ("", "-")}
    enough = len(named) >= min(2, len(numeric), width - index_levels(cells))
    return len(named) if enough and 0 <= width - len(cells) <= 1 and named & {*numeric} else 0


def _recurs(rows: list[Row], j: int) -> bool:
    return any(row.cells[j : j + 1] == [rows[0].cells[j]] for row in rows[1:])


def _is_flawed(row: Row, width: int, numeric: list[int]) -> bool:
    """Whether a row above the first values is one of them, with its numbers absent or spoilt."""
    if len(row.cells) != width or not numeric:
        return False
    cells = {row.cells[j] for j in numeric}
    if cells <= {"", "-"}:  # dashes are units, unless the row has a name of its own
        return cells == {""} or not {*row.cells} <= {"", "-"}
    return any(map(_FLAWED.fullmatch, cells))


def _refuse_levels(rows: list[Row], at: int, start: int, numeric: list[int]) -> None:
    top = rows[at].cells
    names = [name for j, name in enumerate(top) if name and j in numeric]
    repeated = len(set(names)) < len(names)
    # Below the levels, pandas puts the name of the index in a row of its own.
    index_name = any(
        re.fullmatch(r"\D+", row.cells[0]) and not any(row.cells[1:]) for row in rows[at + 2 :][:2]
    )
    numbers = start == at + 1 and (repeated or (index_name and not top[0]))
    if (repeated and index_name) or (numbers and _stands_out(rows[start:], numeric)):
        raise InputError(
            f"The names on line {rows[at].line + 1} seem to go on in the next, as pandas writes "
            "columns with several levels. Save the table with one row of names, or pass --header "
            "if it has just one."
        )


def _stands_out(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row, though it has numbers, is so unlike the rest that it may name them."""
    first, *rest = (r.cells for r in rows[:_COMPARED_ROWS] if len(r.cells) == len(rows[0].cells))
    if not rest or len(first) <= max(numeric, default=len(first)):
        return False
    own = [first[j] for j in numeric]
    if own[1:] and any(
        c.isalnum() and not (could_be_number(c) or POINT.is_missing(c)) for c in own
    ):
        return True
    if own == ["0"]:  # pandas' name for a series
        below = [cells[numeric[0]] for cells in rest if not POINT.is_missing(cells[numeric[0]])]
        alone = len(first) == 1 and len(below) > 20 and "0" not in below
        ids = any(a != "0" and _is_next_id(a, b) for a, b in zip(first, rest[0], strict=True))
        if len(rest) > 2 and (alone or (all("." in cell for cell in below) and not ids)):
            return True
    return _is_a_scale(first, rest, numeric) or _is_spelled_apart(first, rest, numeric)


def _is_a_scale(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether the numbers rise like 0, 1, 2, years or wavelengths, as the others do not."""
    values: Any = np.array([[_rough_value(cells[j]) for j in numeric] for cells in (first, *rest)])
    steps: Any = np.diff(values)
    rises, whole = (steps > 0).all(axis=1), (values == values.round()).all(axis=1)
    if len(numeric) < 2 or not rises[0]:
        return False
    even = rises & np.isclose(steps, steps[:, :1]).all(axis=1)
    years = whole & ((values >= 1800) & (values <= 2200)).all(axis=1)
    low, high = np.fmin.reduce(values[1:]), np.fmax.reduce(values[1:])
    apart = ((values[0] < 2 * low - high) | (values[0] > 2 * high - low)).all()
    beside_text = len(first) > len(numeric) > 2 and whole[0] and rises.mean() < 0.5
    counting = (even[0] and not even[1] and len(numeric) > 2) or values[0].tolist() == [0, 1]
    seen = len(rest) >= _ENOUGH_ROWS and (apart or beside_text)
    return bool(counting or seen or (years[0] and not years[1:].any()))


def _is_spelled_apart(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether it has no two cells alike, and has forms that the other rows never have."""
    if len(rest) < _ENOUGH_ROWS or len(set(first)) < max(len(first), 2):
        return False
    forms = [set(map(_form, column)) for column in zip(*rest, strict=True)]
    odd = {j for j, cell in enumerate(first) if _form(cell) not in forms[j]}
    in_text = any(len(forms[j]) == 1 for j in odd.difference(numeric))
    return in_text or odd.issuperset(numeric) or (0 in odd and not first[0])


def _is_next_id(first: str, second: str) -> bool:
    return re.sub(r"\d+", "9", first) == re.sub(r"\d+", "9", second) and "9" in _form(first)


def _form(cell: str) -> str:
    """With 9 for each run of digits, and a for each run of letters."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.lstrip("+-")))


def _rough_value(cell: str) -> float:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d*)?", cell) else np.nan
