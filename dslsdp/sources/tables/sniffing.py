"""Work out the layout of a text table from its first lines, or say what is ambiguous."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from dslsdp.errors import InputError
from dslsdp.sources.columns import bare_name
from dslsdp.sources.tables.choices import Choices, split_list
from dslsdp.sources.tables.headers import Row, find_header, index_levels
from dslsdp.sources.tables.numbers import Spelling, could_be_number, spelling_of

_WORD = re.compile(r'(?:"[^"]*"|\S)+')
_PADDED = re.compile(r"(?m)^[ \t]+\S.*\n[ \t]+\S|   |\t")
# The layout is found with one number in place of each vector, whose own would outvote the rest.
_ITEM = r"(?:np\.\w+\([^)]*\)|[-+.\d][-+.\deE]*+)"
_VECTOR = re.compile(rf"(?:array|tensor)\([^)]*\)|[\[{{(]+\s*(?:{_ITEM}[,\s]*+){{3,}}+[\]}})]+")
# Shorter or unbracketed ones show only once the cells are apart.
_NUMBERS = re.compile(rf"[\[{{(\s]*{_ITEM}(?:[,\s]+{_ITEM})+[\]}})\s]*")
_ANY_VECTOR, VECTORS = "918273645", "text with vectors"
# Rows are examined until they hold this many cells, but never fewer than the second number.
_SNIFFED_CELLS, _SNIFFED_ROWS = 100_000, 40
_TRIAL_ROWS, _TRIAL_CHARACTERS = 200, 2**18  # enough to try out a delimiter


class NoRowsError(InputError):
    """The file is empty, or has only a header."""


class TextLayout:
    """What `text`, the start of a file in whole lines, shows.

    `first_line` lines come before the values, and a `header` may be among them. If the table is
    `aligned`, its lines go through `single_spaced` first. `unfit` says why a column is no feature.
    `codes` are the columns of whole numbers with leading zeros, such as postcodes.
    """

    def __init__(self, text: str, choices: Choices) -> None:
        text, skipped = _VECTOR.sub(_ANY_VECTOR, text), choices.skip_rows or 0
        self.delimiter, self.aligned = _delimiter(text, choices)
        text = single_spaced(text).removeprefix("# ") if self.aligned else text
        if not (rows := _rows(text, self.delimiter, skipped, _SNIFFED_CELLS)):
            raise NoRowsError("The table has no rows.")
        width, body = _usual(rows)
        missing = split_list(choices.missing_values)
        self.spelling = Spelling(choices.decimal or ".", missing)
        numeric = self._numeric([cells for cells in body if cells != body[0]] or body)
        if not choices.decimal:
            columns = [[cells[j] for cells in body] for j in numeric]
            self.spelling = spelling_of(columns, self.delimiter, missing)
        if choices.header is None or choices.skip_rows is None:
            header, start = find_header(rows, width, numeric, choices.header)
        else:
            header, start = (rows[0], 1) if choices.header else (None, 0)
        self.header = header.cells if header else None
        self._check_values(rows, start, len(text), choices)
        data = [row.cells for row in rows[start:] if len(row.cells) == width]
        self._describe([cells for cells in data if cells != self.header] or data, width)
        self.notes = [
            f"Skipped line {row.line + 1}: {self.delimiter.join(row.cells)[:60]}"
            for row in rows[:start]
            if row is not header
        ]
        self.notes += [] if header else ["Found no header, so the columns are numbered from 1."]
        self.notes += ["Read commas as decimal marks."] if self.spelling.decimal == "," else []
        # Rows of empty fields count from the header on, so that no later row moves up.
        self.first_line = rows[start - 1].end if header else rows[start].line if start else skipped

    def _check_values(self, rows: list[Row], start: int, size: int, choices: Choices) -> None:
        if start >= len(rows):
            raise (NoRowsError if size < csv.field_size_limit() else InputError)(
                "The table has a header, but no rows of values, or else its first has a cell of "
                f"over {csv.field_size_limit():,} characters."
            )
        # Under a single word, which may be a name or a title, "1,5" could be one value or two.
        titled = start and len(rows[start - 1].cells) == 1 and not choices.delimiter
        lines = (self.delimiter.join(row.cells) for row in rows[start:])
        if titled and all(re.fullmatch(r"-?\d+,\d+", line) for line in lines):
            raise InputError(
                f"Line {rows[start].line + 1} could be two whole numbers or one with a decimal "
                "comma. Pass --delimiter , for two columns, or --delimiter ';' for one."
            )

    def _numeric(self, rows: list[list[str]]) -> list[int]:
        """The columns in which at least half of the values present are numbers."""
        columns = (self._present(column) for column in zip(*rows, strict=True))
        return [
            j for j, c in enumerate(columns) if c and 2 * sum(map(could_be_number, c)) >= len(c)
        ]

    def _present(self, column: tuple[str, ...]) -> list[str]:
        return [cell for cell in column if not self.spelling.is_missing(cell)]

    def _describe(self, data: list[list[str]], width: int) -> None:
        names = [bare_name(self.header[0]), *self.header[1:]] if self.header else []
        if len(names) > width:
            raise InputError(
                f"The header has {len(names)} names, but the rows have {width} values. Correct it."
            )
        # A name that is short is the last one if the rows end in a delimiter, else the first.
        unnamed = [""] * (width - len(names))
        names = unnamed + names if any(cells[-1] for cells in data) else names + unnamed
        self.names = [name or str(j + 1) for j, name in enumerate(names)]
        numeric, self.unfit, self.codes = self._numeric(data), dict[int, str](), set[int]()
        named = next(
            (j for j in numeric if names[j] not in ("", "Unnamed: 0")), index_levels(names)
        )
        for j, column in enumerate(zip(*data, strict=True)):
            if any(_ANY_VECTOR in cell for cell in column):
                self.unfit[j] = VECTORS
            elif j not in numeric:
                text = next((c for c in self._present(column) if not could_be_number(c)), None)
                empty = f"empty in the first {len(data)} rows"
                why = f"text, such as {text[:30]!r}" if text else empty
                self.unfit[j] = VECTORS if text and _NUMBERS.fullmatch(text) else why
            elif j < named or names[: j + 1] == ["Unnamed: 0"]:
                self.unfit[j] = "has no name, so is taken for a row index"
            if re.fullmatch(r"(\d*\n)*?0\d+\n(\d*\n)*", "\n".join(column) + "\n"):
                self.codes.add(j)


def single_spaced(text: str) -> str:
    """With one space for each run of spaces and tabs outside quotes, and none at a line's ends."""
    words = _WORD.findall if '"' in text else str.split
    return "\n".join(" ".join(words(line)) for line in text.split("\n"))


def _rows(text: str, delimiter: str, skipped: int, most: int) -> list[Row]:
    """The first rows that are not blank, without the padding of their cells."""
    reader = csv.reader(islice(io.StringIO(text), skipped, None), delimiter=delimiter)
    rows, line, seen = list[Row](), skipped, 0
    with suppress(csv.Error):  # the wrong delimiter can make one enormous field
        for padded in reader:
            if any(cells := [cell.strip() for cell in padded]):
                rows.append(Row(line, cells, skipped + reader.line_num))
            line, seen = skipped + reader.line_num, seen + len(cells) * any(cells)
            if len(rows) == most or (seen > _SNIFFED_CELLS and len(rows) > _SNIFFED_ROWS):
                break
    return rows


def _usual(rows: list[Row]) -> tuple[int, list[list[str]]]:
    """The commonest width of the rows with numbers, and the cells of the rows that have it."""
    widths = Counter(len(row.cells) for row in rows if any(map(could_be_number, row.cells)))
    width = max(widths, key=lambda w: (widths[w], w), default=len(rows[-1].cells) if rows else 1)
    return width, [row.cells for row in rows if len(row.cells) == width]


def _delimiter(text: str, choices: Choices) -> tuple[str, bool]:
    """And whether spaces pad the columns. They do not if a run of them is an empty field."""
    given = {r"\t": "\t", "tab": "\t"}.get(choices.delimiter or "", choices.delimiter)
    if given is not None and (len(given) != 1 or not given.isascii() or given in '"\r\n'):
        raise InputError(f"--delimiter must be one ASCII character; got {given!r}.")
    if not given and (declared := re.match(r'"?sep=(.)"?\n', text)):  # Excel's own line
        given = declared[1]
    if given and given != " ":
        return given, False
    head = text[: text.rfind("\n", 0, _TRIAL_CHARACTERS) + 1] or text

    def fit(delimiter: str, sample: str = head) -> tuple[bool, bool, float, float]:
        """Whether it yields numbers; and names; how even its rows are; and how numeric."""
        width, usual = _usual(rows := _rows(sample, delimiter, choices.skip_rows or 0, _TRIAL_ROWS))
        words = [[cell for cell in cells if not could_be_number(cell)] for cells in usual]
        share = 1 - sum(map(len, words)) / (width * len(usual)) if usual else 0
        # Text that still holds a delimiter may not have been split where it should be.
        clean = sum(not re.search("[\t;|,]", "".join(own)) for own in words)
        even = round((len(usual) + clean) / max(1, len(rows)), 1)
        return share > 0, width > 1 and len(words[0]) == width, even, share * (width > 1)

    best = max(",;\t|", key=fit)
    found, spaced, aligned = fit(best), fit(" "), fit(" ", tidy := single_spaced(head))
    # A space can also group thousands or pad a cell, so it counts only if nothing else splits.
    ragged_tabs = best == "\t" and aligned[2] > found[2] and re.search(r"\t\t|\d +[-\d]", head)
    if not given and not (max(spaced, aligned) > found and (ragged_tabs or not found[3])):
        return best, False
    return " ", tidy != head and (aligned[2] >= spaced[2] or bool(_PADDED.search(head)))
