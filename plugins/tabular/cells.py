"""What a cell, or a row of cells, looks like: a value, a stamp, a comment, units or a header."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from .numbers import MISSING
from .units import is_unit

LEADING_COLUMNS = 30
"""Rows are told apart by this many of their cells, so that a wide table takes no longer."""
TIME_NAME = (
    r"t|(elapsed |date ?|unix ?|local |utc )?time( ?stamp)?( utc)?|elapsed|epoch|unix|date|zeit"
    r"|datum|zeitstempel|horodate"
)
_COMMENT = re.compile(r"#(?![A-Z]+(/A|/0!|!|\?)$)")
"""It begins with #, and is no spreadsheet's error such as #N/A or #DIV/0!."""
_CALENDAR = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
# A number or a time: it begins with a digit, and has no long word but the name of a month or day.
_VALUE = re.compile(
    rf"({_CALENDAR}\W+)*[-+−–]?[$€£]?[.,]?\d(?!.*(?<![a-z])(?!{_CALENDAR})[a-z]{{5}})"
    r"(?!\S* [a-z]+ [a-z]{4}).*|[-+]?inf",
    re.I,
)
_STAMP = re.compile(
    rf"({_CALENDAR}\W+|[^\W\d]{{2,10}}[.,]+ )*"
    r"(\d+:\d\d|\d{1,4}([-/.] ?)\w+\4\d{2,4}|\d.{2,30}(?<!\d)\d\d?:\d\d).*",
    re.I,
)

Cells = list[str]


class Row(NamedTuple):
    line: int
    cells: Cells
    """Up to the last that is filled."""
    is_quoted: bool
    """Whether the first cell is in quotes, or in a workbook."""


def trimmed(cells: Iterable[str]) -> Cells:
    row = [cell.strip() for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def name_key(name: str) -> str:
    """The same for "Load (kW)" and "load_kw"."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


def is_comment(cells: Cells) -> bool:
    return bool(_COMMENT.match(cells[0]))


def is_value(cell: str) -> bool:
    """Whether it is like a number, a date or a time."""
    return bool(_VALUE.fullmatch(cell)) or is_stamp(cell)


def is_stamp(cell: str) -> bool:
    """Whether it is like a date, a time of day, or both."""
    return bool(_STAMP.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether it is empty, or a mark such as N/A."""
    return bool(MISSING.fullmatch(cell))


def has_value(cells: Iterable[str]) -> bool:
    return any(map(is_value, cells))


def is_named(row: Cells, names: set[str]) -> bool:
    """Whether the row is a header. Buses are often numbered, so one may look like data."""
    cells = {cell.lower() for cell in row}
    known = (cells | set(map(name_key, row[:LEADING_COLUMNS]))) & names
    if len(known) > 1 and len(cells) == len(row):
        numbered = set(filter(is_value, cells))
        if numbered <= known or (numbered & known and known >= set(filter(is_value, names))):
            return True
    return any(not is_value(name) for name in known) and not has_value(row)


def is_units_row(row: Cells) -> bool:
    return all(map(is_unit, row)) and not all(map(is_missing, row))


def is_number(cell: str) -> bool:
    return is_value(cell) and not is_stamp(cell)


def cell_at(row: Cells, column: int) -> str:
    return row[column] if column < len(row) else ""
