"""Work out the layout of a text table from its first lines, or say what is ambiguous."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dslsdp.errors import InputError
from dslsdp.sources.tables.choices import Choices, split_list
from dslsdp.sources.tables.numbers import POINT, Spelling, could_be_number, spelling_of

_DELIMITERS = (",", ";", "\t", "|", " ")
_WORD = re.compile(r'(?:"[^"]*"|\S)+')
# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Rows are examined until they hold this many cells, but never fewer than the second number.
_SNIFFED_CELLS, _SNIFFED_ROWS = 100_000, 40
_TRIAL_ROWS = 200  # enough to try out a delimiter


@dataclass(frozen=True)
class Row:
    line: int  # the lines before it
    cells: list[str]
    end: int  # the lines up to its end


@dataclass(frozen=True)
class TextLayout:
    """`first_line` lines, a header among them if there is one, come before the values.

    If it is `aligned`, the lines go through `single_spaced` first.
    """

    delimiter: str
    spelling: Spelling
    first_line: int
    names: list[str]
    unfit: dict[int, str]
    notes: list[str]
    aligned: bool
    titled: bool
    codes: set[int]  # columns of whole numbers with leading zeros, such as postcodes


def detect_encoding(head: bytes) -> str:
    for marks, name in _MARKS:
        if head.startswith(marks):
            return name
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def sniff(text: str, choices: Choices) -> TextLayout:
    """`text` is the start of the file, in whole lines."""
    aligned = _is_aligned(text, choices)
    text = single_spaced(text).removeprefix("# ") if aligned else text
    delimiter = " " if aligned else _delimiter(text, choices)
    rows = _rows(text, delimiter, choices, most=_SNIFFED_CELLS)
    if not rows:
        raise InputError("The table has no rows.")
    width = _usual_width(rows)
    body = [row for row in rows if len(row.cells) == width]
    missing = split_list(choices.missing_values)
    spelling = Spelling(choices.decimal or ".", missing)
    numeric = _numeric_columns(body[1:] or body, spelling)
    if not choices.decimal:
        spelling = spelling_of((row.cells[j] for row in body for j in numeric), delimiter, missing)
    start = next((i for i, r in enumerate(rows) if _is_data(r, width, numeric, spelling)), 0)
    header, start = _header(rows, start, numeric, choices)
    if start >= len(rows):
        raise InputError("The table has a header, but no rows of values.")
    if choices.delimiter is None:
        _check_one_column(rows, start, delimiter)
    data = [row for row in rows[start:] if len(row.cells) == width]
    names = _names(header, width, trailing=not any(row.cells[-1].strip() for row in data))
    unfit = _unfit(data, names if header else None, spelling)
    notes = [
        f"Skipped line {r.line + 1}: {delimiter.join(r.cells)[:60]}"
        for r in rows[:start]
        if r is not header
    ]
    notes += [] if header else ["Found no header, so the columns are numbered from 1."]
    notes += ["Read commas as decimal marks."] if spelling.decimal == "," else []
    numbered = [name or str(j + 1) for j, name in enumerate(names)]
    columns = enumerate(zip(*(row.cells for row in data), strict=True))
    codes = {
        j
        for j, cells in columns
        if re.fullmatch(r"(\d*\n)*?0\d+\n(\d*\n)*", "\n".join(cells) + "\n")
    }
    # Rows of empty fields count from the header on, so that no later row moves up.
    first = rows[start - 1].end if start else choices.skip_rows or 0
    first = first if header or not start else rows[start].line
    return TextLayout(
        delimiter, spelling, first, numbered, unfit, notes, aligned, bool(header), codes
    )


def single_spaced(text: str) -> str:
    """With one space for each run of spaces and tabs outside quotes, and none at a line's ends."""
    if '"' not in text:
        return "\n".join(" ".join(line.split()) for line in text.split("\n"))
    return "\n".join(" ".join(_WORD.findall(line)) for line in text.split("\n"))


def _is_aligned(text: str, choices: Choices) -> bool:
    """Whether spaces pad the columns. They do not if a run of them stands for an empty field."""
    head = text[: text.rfind("\n", 0, 2**18) + 1] or text
    if _delimiter(text, choices) != " " and (choices.delimiter or _split_cleanly(head, choices)):
        return False

    def even(sample: str) -> tuple[int, bool]:
        rows = _rows(sample, " ", choices)
        width = _usual_width(rows) if rows else 0
        return sum(len(row.cells) == width for row in rows), width > 1

    tidy = single_spaced(head)
    if tidy == head or not even(tidy)[1] or _delimiter(tidy, choices) != " ":
        return False
    if _has_names(_rows(head, "\t", choices)) and not _has_names(_rows(tidy, " ", choices)):
        return False
    padded = re.search(r"(?m)^[ \t]+\S.*\n[ \t]+\S|   |\t", head)
    return even(tidy) >= even(head) or bool(padded)


def _split_cleanly(text: str, choices: Choices) -> bool:
    """Whether the likeliest delimiter other than a space yields columns of numbers."""
    rows = _rows(text, _delimiter(text, choices), choices)
    if not rows:
        return True
    cells = [cell for row in rows for cell in row.cells if cell.strip()]
    joined = sum(
        len(c.split()) > 1 and all(map(could_be_number, c.split())) and not could_be_number(c)
        for c in cells
    )
    return 4 * joined < len(rows) and any(map(could_be_number, cells))


def _rows(text: str, delimiter: str, choices: Choices, most: int = _TRIAL_ROWS) -> list[Row]:
    """The first rows that are not blank."""
    skipped = choices.skip_rows or 0
    reader = csv.reader(islice(io.StringIO(text), skipped, None), delimiter=delimiter)
    rows: list[Row] = []
    line, cells_seen = skipped, 0
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, cells, skipped + reader.line_num))
                cells_seen += len(cells)
            line = skipped + reader.line_num
            if len(rows) == most or (cells_seen > _SNIFFED_CELLS and len(rows) > _SNIFFED_ROWS):
                break
    except csv.Error:  # the wrong delimiter can make one enormous field
        pass
    return rows


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(map(could_be_number, row.cells)))
    return max(widths, key=lambda width: (widths[width], width), default=len(rows[-1].cells))


def _has_names(rows: list[Row]) -> bool:
    """Whether an early row has a word above each of several columns."""
    width = _usual_width(rows) if rows else 0
    above = (row.cells for row in rows[:10] if len(row.cells) == width > 1)
    return not any(map(could_be_number, next(above, ["0"])))


def _delimiter(text: str, choices: Choices) -> str:
    if choices.delimiter is not None:
        given = {r"\t": "\t", "tab": "\t"}.get(choices.delimiter, choices.delimiter)
        if len(given) != 1 or not given.isascii() or given in '"\r\n':
            raise InputError(f"--delimiter must be one ASCII character; got {given!r}.")
        return given
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own line
        return declared[1]

    def fit(delimiter: str) -> tuple[bool, bool, float, float]:
        rows = _rows(text[: 2**18], delimiter, choices)
        width = _usual_width(rows) if rows else 1
        usual = [row.cells for row in rows if len(row.cells) == width]
        numbers = sum(could_be_number(cell) for cells in usual for cell in cells)
        # Text that still holds a delimiter may not have been split where it should be.
        words = ("".join(c for c in cells if not could_be_number(c)) for cells in usual)
        clean = sum(not re.search("[\t;|,]", joined) for joined in words)
        share = numbers / max(1, width * len(usual))
        even = round((len(usual) + clean) / max(1, len(rows)), 1)
        return numbers > 0, _has_names(rows), even, share * (width > 1)

    best = max(_DELIMITERS[:-1], key=fit)
    found, spaced = fit(best), fit(" ")
    # A space can also group thousands or pad a cell, so it counts only if nothing else splits.
    return " " if spaced > found and (not found[0] or not found[3]) else best


def _numeric_columns(rows: list[Row], spelling: Spelling) -> list[int]:
    """Those in which at least half of the values present are numbers."""
    found = []
    for j, column in enumerate(zip(*(row.cells for row in rows), strict=True)):
        present = [cell for cell in column if not spelling.is_missing(cell)]
        if present and 2 * sum(map(could_be_number, present)) >= len(present):
            found.append(j)
    return found


def _is_data(row: Row, width: int, numeric: list[int], spelling: Spelling) -> bool:
    if len(row.cells) != width:  # a short row of numbers is damaged data, not a title
        return len(row.cells) > 1 and all(map(could_be_number, row.cells))
    # A dash marks a missing value, but also a quantity without a unit in a row of units.
    cells = [row.cells[j] for j in numeric if row.cells[j].strip() not in ("", "-")]
    values = sum(could_be_number(cell) or spelling.is_missing(cell) for cell in cells)
    return bool(cells) and 2 * values >= len(cells)


def _header(
    rows: list[Row], start: int, numeric: list[int], choices: Choices
) -> tuple[Row | None, int]:
    """The row of names, if any, and the index of the first row of values."""
    width = _usual_width(rows)
    if choices.header is not None and choices.skip_rows is not None:
        return (rows[0], 1) if choices.header else (None, 0)
    cells = [cell.strip() for cell in rows[start].cells] if start < len(rows) else []
    if (
        choices.header is None
        and not start
        and len(cells) > 1
        and cells == ["", *map(str, range(width - 1))]
    ):
        return rows[0], 1  # as pandas writes a frame with no names
    # R leaves out the name of its column of row names. A title padded with delimiters names few.
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in rows[:start]]
    able = [
        (count, -i if width > 1 else i, row)
        for i, (count, row) in enumerate(zip(filled, rows, strict=False))
        if len(row.cells) in (width - 1, width) and count >= max(min(2, len(numeric)), 1)
    ]
    if able:
        header = max(able, key=lambda entry: entry[:2])[2]
        while rows[start - 1] is not header and _is_flawed_data(rows[start - 1], width, numeric):
            start -= 1
        return (None, rows.index(header)) if choices.header is False else (header, start)
    if choices.header is None and not numeric and not start:  # only text, such as labels
        repeated = (a == b for row in rows[1:] for a, b in zip(cells, row.cells, strict=False))
        return (None, 0) if any(repeated) else (rows[0], 1)
    if choices.header is None and (
        _could_be_names(rows[start:], numeric) or _unlike_the_rest(rows[start:], numeric)
    ):
        raise InputError(
            f"Line {rows[start].line + 1} ({', '.join(rows[start].cells[:6])}) could be column "
            "names or values. Say which with --header or --no-header."
        )
    return (rows[start], start + 1) if choices.header else (None, start)


def _is_flawed_data(row: Row, width: int, numeric: list[int]) -> bool:
    """Whether a row below the header has empty or spoilt values, like <0.1, rather than units."""
    if len(row.cells) != width or not numeric:
        return False
    cells = [row.cells[j].strip() for j in numeric]
    return not any(cells) or any(re.match(r"#|\W*[\d.,]+\W*$", cell) for cell in cells)


def _could_be_names(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row mixes words in, or rises like 0, 1, 2, years or wavelengths."""
    if len(rows) > 3 and rows[0].cells == ["0"]:
        below = [row.cells[0] for row in rows[1:]]
        return all("." in cell for cell in below) or (len(below) > 20 and "0" not in below)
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


def _form(cell: str) -> str:
    """With 9 for each run of digits, and a for each run of letters."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.strip().lstrip("+-")))


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _check_one_column(rows: list[Row], start: int, delimiter: str) -> None:
    """Under a single word, which may be a name or a title, "1,5" could be one value or two."""
    lines = (delimiter.join(row.cells) for row in rows[start:])
    titled = start > 0 and len(rows[start - 1].cells) == 1
    if titled and all(re.fullmatch(r"-?\d+,\d+", line) for line in lines):
        raise InputError(
            f"Line {rows[start].line + 1} could be two whole numbers or one with a decimal comma. "
            "Pass --delimiter , for two columns, or --delimiter ';' for one."
        )


def _names(header: Row | None, width: int, trailing: bool) -> list[str]:
    """A name that is short is the last one if the rows end in a delimiter, else the first."""
    names = [cell.strip() for cell in header.cells] if header else []
    names[:1] = [name.removeprefix("# ") for name in names[:1]]  # as NumPy writes a header
    if len(names) > width:
        raise InputError(
            f"The header has {len(names)} names, but the rows have {width} values. Correct it."
        )
    unnamed = [""] * (width - len(names))
    return names + unnamed if trailing else unnamed + names


def _unfit(rows: list[Row], names: list[str] | None, spelling: Spelling) -> dict[int, str]:
    numeric, unfit = _numeric_columns(rows, spelling), {}
    for j, column in enumerate(zip(*(row.cells for row in rows), strict=True)):
        text = [c.strip() for c in column if not spelling.is_missing(c) and not could_be_number(c)]
        if j not in numeric:
            unfit[j] = (
                f"text, such as {text[0][:30]!r}"
                if text
                else f"empty in the first {len(rows)} rows"
            )
        elif names and names[0] in ("", "Unnamed: 0") and not any(names[1 : j + 1]):
            unfit[j] = "has no name, so is taken for a row index"
    return unfit
