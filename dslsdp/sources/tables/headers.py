"""Tell the names of a text table from its values, or say that they could be either."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from dslsdp.errors import InputError
from dslsdp.sources.tables.choices import Choices
from dslsdp.sources.tables.numbers import POINT, Spelling, could_be_number


@dataclass(frozen=True)
class Row:
    line: int  # the lines before it
    cells: list[str]
    end: int  # the lines up to its end


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(map(could_be_number, row.cells)))
    return max(widths, key=lambda width: (widths[width], width), default=len(rows[-1].cells))


def find_header(
    rows: list[Row], numeric: list[int], spelling: Spelling, choices: Choices
) -> tuple[Row | None, int]:
    """The row of names, if any, and the index of the first row of values."""
    width = usual_width(rows)
    if choices.header is not None and choices.skip_rows is not None:
        return (rows[0], 1) if choices.header else (None, 0)
    # Na is sodium, unless it also marks other values as missing.
    names = {"Na"} if sum(row.cells.count("Na") for row in rows) == 1 else set()
    valued = (i for i, row in enumerate(rows) if _is_data(row, width, numeric, spelling, names))
    start = next(valued, 0)
    if all(_only_lacks_values(row.cells, rows[start:], numeric) for row in rows[:start]):
        start = 0
    cells = [cell.strip() for cell in rows[start].cells]
    numbers = cells[index_levels(cells) :]
    if (
        choices.header is None
        and not start
        and cells != numbers == [*map(str, range(len(numbers)))]
    ):
        return rows[0], 1  # as pandas writes a frame with no names
    # R leaves out the name of its column of row names. A title padded with delimiters names few.
    filled = [sum(cell.strip() not in ("", "-") for cell in row.cells) for row in rows[:start]]
    able = [
        (count, -i if width > 1 else i, row)
        for i, (count, row) in enumerate(zip(filled, rows, strict=False))
        if len(row.cells) in (width - 1, width)
        and count >= max(min(2, len(numeric), width - index_levels(row.cells)), 1)
    ]
    if able:
        naming = [entry for entry in able if not _names_no_numbers(entry[2], width, numeric)]
        header = max(naming or able, key=lambda entry: entry[:2])[2]
        if choices.header is None and _has_levels(able[0][2], rows, start, numeric):
            raise InputError(
                f"The names on line {able[0][2].line + 1} seem to go on in the next, as pandas "
                "writes columns with several levels. Save the table with one row of names, or "
                "pass --header if it has just one."
            )
        if choices.header is None and not naming:
            raise _unclear(header)
        while rows[start - 1] is not header and _is_flawed_data(rows[start - 1], width, numeric):
            start -= 1
        return (None, rows.index(header)) if choices.header is False else (header, start)
    if choices.header is None and not numeric and not start:  # only text, such as labels
        repeated = (a == b for row in rows[1:] for a, b in zip(cells, row.cells, strict=False))
        return (None, 0) if any(repeated) else (rows[0], 1)
    if choices.header is None and (
        _could_be_names(rows[start:], numeric) or _unlike_the_rest(rows[start:], numeric)
    ):
        raise _unclear(rows[start])
    return (rows[start], start + 1) if choices.header else (None, start)


def _names_no_numbers(row: Row, width: int, numeric: list[int]) -> bool:
    full = len(row.cells) == width > max(numeric, default=width)
    return full and not any(row.cells[j].strip() for j in numeric)


def _unclear(row: Row) -> InputError:
    return InputError(
        f"Line {row.line + 1} ({', '.join(row.cells[:6])}) could be column names or values. Say "
        "which with --header or --no-header."
    )


def _is_data(row: Row, width: int, numeric: list[int], spelling: Spelling, names: set[str]) -> bool:
    if len(row.cells) != width:  # a short row of numbers is damaged data, not a title
        return len(row.cells) > 1 and all(map(could_be_number, row.cells))
    # A dash marks a missing value, but also a quantity without a unit in a row of units.
    cells = [row.cells[j] for j in numeric if row.cells[j].strip() not in ("", "-")]
    values = sum(could_be_number(c) or (spelling.is_missing(c) and c not in names) for c in cells)
    return bool(cells) and 2 * values >= len(cells)


def _only_lacks_values(cells: list[str], below: list[Row], numeric: list[int]) -> bool:
    """Whether a row has only dashes for numbers, or blanks and an id or text like those below."""
    if len(cells) != len(below[0].cells) or not numeric or len(cells) <= max(numeric):
        return False
    gaps = {cells[j].strip() for j in numeric}
    alike = (
        ("9" in _form(cell) and _form(cell) == _form(below[0].cells[j]))
        or any(row.cells[j : j + 1] == [cell] for row in below)
        for j, cell in enumerate(cells)
        if cell.strip()
    )
    return gaps == {"-"} or (gaps == {""} and any(alike))


def index_levels(names: list[str]) -> int:
    """The blanks that a row starts with, as pandas leaves them above its index."""
    return next((j for j, name in enumerate(names) if name.strip()), 0)


def _has_levels(top: Row, rows: list[Row], start: int, numeric: list[int]) -> bool:
    """Whether further rows of names, which may be numbers, lie below `top`."""
    if not numeric or any(len(row.cells) <= max(numeric) for row in (top, rows[start])):
        return False
    names = [name for j in numeric if (name := top.cells[j].strip())]
    repeated, at = len(set(names)) < len(names), rows.index(top)
    # Below the levels, pandas puts the name of the index in a row of its own.
    index_name = any(
        re.fullmatch(r"\D+", row.cells[0]) and not any(row.cells[1:]) for row in rows[at + 2 :][:2]
    )
    if repeated and index_name:
        return True
    below = rows[start].cells
    whole = all(below[j].strip().isdecimal() for j in numeric if top.cells[j])
    unnamed = not top.cells[0] and _form(below[0]) != _form(rows[-1].cells[0])
    return (
        start == at + 1
        and (repeated or (index_name and not top.cells[0]))
        and (whole or unnamed)
        and (_could_be_names(rows[start:], numeric) or _unlike_the_rest(rows[start:], numeric))
    )


def _is_flawed_data(row: Row, width: int, numeric: list[int]) -> bool:
    """Whether a row below the header has empty or spoilt values, like <0.1, rather than units."""
    if len(row.cells) != width or not numeric:
        return False
    cells = [row.cells[j].strip() for j in numeric]
    if set(cells) <= {"", "-"}:  # dashes are units, unless the row has a name of its own
        return not any(cells) or any(cell.strip() not in ("", "-") for cell in row.cells)
    return any(re.match(r"#|\W*[\d.,]+\W*$", cell) for cell in cells)


def _could_be_names(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row mixes words in, or rises like 0, 1, 2, years or wavelengths."""
    if len(rows) > 3 and len(numeric) == 1 and rows[0].cells[(j := numeric[0]) :][:1] == ["0"]:
        below = [
            cell for row in rows[1:] for cell in row.cells[j:][:1] if not POINT.is_missing(cell)
        ]
        alone = len(rows[0].cells) == 1 and len(below) > 20 and "0" not in below
        ids = any(map(_are_ids, rows[0].cells, rows[1].cells))
        return alone or (all("." in cell for cell in below) and not ids)
    if len(rows) < 2 or len(numeric) < 2 or len(rows[0].cells) <= max(numeric):
        return False
    words = [rows[0].cells[j].strip() for j in numeric]
    if any(w.isalnum() and not could_be_number(w) and not POINT.is_missing(w) for w in words):
        return True
    full = [row.cells for row in rows[:200] if len(row.cells) > max(numeric)]
    values = np.array([[_rough_value(cells[j]) for j in numeric] for cells in full])
    values[np.isinf(values)] = np.nan
    first, rest, steps = values[0], values[1:], np.diff(values)
    if not len(rest) or not (steps[0] > 0).all():
        return False
    even = np.isclose(steps, steps[:, :1]).all(axis=1) & (steps[:, 0] > 0)
    years = ((values >= 1800) & (values <= 2200) & (values == values.round())).all(axis=1)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    apart = len(rest) >= 5 and ((first < 2 * low - high) | (first > 2 * high - low)).all()
    counting = (even[0] and not even[1] and len(numeric) > 2) or words == ["0", "1"]
    return bool(counting or apart or (years[0] and not years[1:].any()))


def _unlike_the_rest(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row has no two cells alike, and is spelled as the others never are."""
    first = rows[0].cells
    rest = [row.cells for row in rows[1:200] if len(row.cells) == len(first)]
    if len(rest) < 5 or len(set(first)) < len(first) or len(first) < 2:
        return False
    forms = [{_form(cell) for cell in column} for column in zip(*rest, strict=True)]
    odd = [_form(cell) not in others for cell, others in zip(first, forms, strict=True)]
    text = [j for j in range(len(first)) if j not in numeric]

    def rises(cells: list[str]) -> bool:
        return bool((np.diff([_rough_value(cells[j]) for j in numeric]) > 0).all())

    counts = len(numeric) > 2 and all(first[j].strip().isdecimal() for j in numeric)
    return (
        (odd[0] and not first[0].strip())
        or all(odd[j] for j in numeric)
        or any(odd[j] and len(forms[j]) == 1 for j in text)
        or (bool(text) and counts and rises(first) and 2 * sum(map(rises, rest)) < len(rest))
    )


def _are_ids(first: str, second: str) -> bool:
    """Whether they are text that differs only in its digits, as ids and dates do."""
    first, second = (re.sub(r"\d+", "9", cell) for cell in (first, second))
    return first == second != "9" and "9" in first


def _form(cell: str) -> str:
    """With 9 for each run of digits, and a for each run of letters."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.strip().lstrip("+-")))


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
