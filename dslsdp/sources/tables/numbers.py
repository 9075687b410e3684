"""How numbers and missing values are spelled in text, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dslsdp.core.arrays import Array
from dslsdp.errors import InputError

MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none", "?", "-", ".", r"\n")
_IP_ADDRESS = re.compile(r"\.".join([r"(1\d\d|2[0-4]\d|25[0-5]|[1-9]?\d)"] * 4))
_MINUS_SIGN = "\N{MINUS SIGN}"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"


class Spelling:
    """Numbers with this `decimal` mark. The other mark, or a space, may group thousands.

    A value that one of the `unsure` marks makes either a decimal or thousands is an error.
    The mark is `assumed` if no value has shown it.
    """

    def __init__(
        self, decimal: str, missing: Iterable[str] = (), unsure: str = "", assumed: bool = False
    ) -> None:
        self.decimal, self._unsure, self.assumed = decimal, unsure, assumed
        self.missing = {*MISSING, *(word.lower() for word in missing)}
        self._group = f"[{',' if decimal == '.' else '.'}{_SPACES}]"
        whole, mark = rf"(?:[1-9][0-9]{{0,2}}(?:{self._group}[0-9]{{3}})+|[0-9]+)", f"[{decimal}]"
        digits = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:e[-+]?[0-9]+)?"
        self._pattern = rf"^(?:[-+{_MINUS_SIGN}]?(?:{digits}|inf|infinity)|true|false)$"
        self._match = re.compile(self._pattern).match
        # -999 also stands for -999.0.
        numeric = [word for word in sorted(self.missing) if self.is_number(word)]
        self._markers = self._floats(pa.array(numeric, pa.string()))

    def is_missing(self, cell: str) -> bool:
        return cell.strip().lower() in self.missing

    def is_number(self, cell: str) -> bool:
        return bool(self._match(cell.strip().lower()))

    def parse(self, cells: pa.Array) -> tuple[Array, int]:
        """The values, and the index of the first cell that is not a number, or -1."""
        if self._unsure:
            either = pc.match_substring_regex(cells, rf"^\W*[1-9]\d?\d?[{self._unsure}]\d{{3}}\s*$")
            if (at := pc.index(either, True).as_py()) >= 0:
                raise _either_way(cells[at].as_py())
        if self.decimal == "." and len(self.missing) == len(MISSING):
            try:
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False), -1
            except pa.ArrowInvalid:
                pass  # most columns are plain; this one needs the closer look below
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        cells = pc.if_else(pc.is_in(cells, pa.array(sorted(self.missing))), None, cells)
        wrong = pc.index(pc.match_substring_regex(cells, self._pattern), False).as_py()
        if wrong >= 0:
            return np.empty(0), wrong
        return self.without_markers(self._floats(cells)), -1

    def without_markers(self, values: Array) -> Array:
        """With NaN for the numbers that stand for a missing value."""
        return np.where(np.isin(values, self._markers), np.nan, values)

    def _floats(self, cells: pa.Array) -> Array:
        cells = pc.replace_substring_regex(cells, self._group, "")
        for old, new in ((self.decimal, "."), (_MINUS_SIGN, "-"), ("true", "1"), ("false", "0")):
            cells = pc.replace_substring(cells, old, new)
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


POINT, COMMA = Spelling("."), Spelling(",")


def could_be_number(cell: str) -> bool:
    return POINT.is_number(cell) or (COMMA.is_number(cell) and not _IP_ADDRESS.fullmatch(cell))


def spelling_of(columns: list[list[str]], delimiter: str, missing: Iterable[str]) -> Spelling:
    """The one that these columns show, or an error if a value could be read either way."""
    votes, either, pointed = {".": 0, ",": 0}, [], []
    for column in columns:
        own, commas = [], votes[","]
        for cell in (cell for cell in column if "." in cell or "," in cell):
            point, comma = POINT.is_number(cell), COMMA.is_number(cell)
            if point and comma:
                own.append(cell.strip())
            elif point or comma:
                votes["." if point else ","] += 1
        either += own
        if commas == votes[","] and 2 * sum("." in cell for cell in own) > max(len(column), 2):
            pointed.append(own[0])
    mark = max(votes, key=lambda mark: votes[mark])
    # Commas in another column, which may be a list like 1,2, do not make a column of 1.125 larger.
    if pointed and mark == "," and delimiter != ";":
        raise _either_way(pointed[0])
    # Semicolons are the sign of a locale in which 1.234 is over a thousand, and commas of one in
    # which it is not.
    unsure = ".," if delimiter == ";" else ","
    if votes[mark]:
        unsure = "." if mark == delimiter else ""
    for cell in (cell for cell in either if set(cell) & set(unsure)):
        raise _either_way(cell)
    return Spelling(mark, missing, unsure, assumed=not votes[mark])


def _either_way(cell: str) -> InputError:
    return InputError(
        f"The value {cell.strip()!r} could be a decimal or a number of thousands. Say which is "
        "the decimal mark with --decimal . or --decimal ,"
    )
