"""Telling a table's titles, header and units from its data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from statistics import median_high
from typing import NamedTuple

from .numbers import MISSING
from .units import is_unit

SAMPLE_ROWS = 200
"""The header is looked for in this many rows."""
_TAIL_ROWS = 10
_LEADING_COLUMNS = 30
"""Rows are told apart by this many of their cells, so that a wide table takes no longer."""
TIME_NAME = (
    r"t|(elapsed |date ?|unix ?|local |utc )?time( ?stamp)?( utc)?|elapsed|epoch|unix|date|zeit"
    r"|datum|zeitstempel|horodate"
)
_COMMENT = re.compile(r"#(?![A-Z]+(/A|/0!|!|\?)$)")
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


class Layout(NamedTuple):
    header: Cells
    """All are "" if there is none."""
    first: int
    """The first row of data."""
    titles: list[Cells]
    below: list[Cells]
    """The rows between the header and the data, which describe the columns."""
    stamp_column: int | None
    doubtful: int | None = None
    """A title that looks like data."""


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
    return bool(_VALUE.fullmatch(cell) or _STAMP.fullmatch(cell))


def is_named(row: Cells, names: set[str]) -> bool:
    """Whether the row is a header. Buses are often numbered, so one may look like data."""
    cells = {cell.lower() for cell in row}
    known = (cells | set(map(name_key, row[:_LEADING_COLUMNS]))) & names
    if len(known) > 1 and len(cells) == len(row):
        numbered = set(filter(is_value, cells))
        if numbered <= known or (numbered & known and known >= set(filter(is_value, names))):
            return True
    return any(not is_value(name) for name in known) and not any(map(is_value, row))


def find_layout(rows: list[Cells], names: set[str], key: str | None) -> Layout:
    """From a table's first rows, of which there is at least one. Its header may hold `names`.

    A table with a `key` column lists things, and not times.
    """
    plain = [k for k, row in enumerate(rows) if not is_comment(row)] or list(range(len(rows)))
    data = _Data([rows[k] for k in plain], names, key)
    rows = [_unmarked(row) if is_comment(row) else row for row in rows]
    # numpy.savetxt, for one, writes the header as a comment.
    comments = sorted(set(range(len(rows))) - set(plain))
    commented = [k for k in comments if _could_head(rows[k], data, names)]
    first = next((k for k in plain if data.fits(rows[k])), len(rows))
    named = next((k for k in plain + commented if is_named(rows[k], names)), None)
    if named is not None and data.stamp_column is None and len(rows[named]) >= min(data.width, 2):
        is_wordy = not any(map(is_value, rows[named]))
        if named <= first or (is_wordy and named in plain):
            return _below_named_header(rows, plain, named, data)
    if first == len(rows):  # a table of words, or of no rows
        top = next((k for k in plain if len(rows[k]) > (data.width > 1)), plain[0])
        return _below_named_header(rows, plain, top if named is None else named, data)
    for k in reversed([k for k in plain if k < first]):
        if not data.may_hold(rows[k]) or (len(rows[k]) == 1 and k < max(commented, default=0)):
            break
        first = k
    above = [k for k in plain if k < first and len(rows[k]) > max(data.telling, data.width > 1)]
    header = _header_row(rows, above, [k for k in commented if k < first], data, names)
    if header is None:
        return Layout([""] * data.width, first, rows[:first], [], data.stamp_column)
    # A row of numbers describes no column. It is data, whose time is yet to be refused.
    first = next((k for k in above if k > header and data.has_numbers(rows[k])), first)
    below = [k for k in range(header + 1, first) if k in plain or _is_units(rows[k])]
    titles = [rows[k] for k in range(first) if k != header and k not in below]
    doubtful = next((k for k in above if k <= header and data.resembles(rows[k], names)), None)
    described = [rows[k] for k in below]
    return Layout(rows[header], first, titles, described, data.stamp_column, doubtful)


class _Data:
    """What the rows of data look like, judged by the last rows."""

    def __init__(self, rows: list[Cells], names: set[str], key: str | None) -> None:
        self.key, self.names = key, names
        self.stamp_column = None if key else _stamp_column(rows, names)
        if self.stamp_column is not None:
            rows = [row for row in rows if _STAMP.fullmatch(_cell(row, self.stamp_column))]
        body = rows[len(rows) // 2 :]
        self.widest = max(map(len, rows))
        self.width = median_high(map(len, body))
        columns = list(zip_longest(*body, fillvalue=""))[:_LEADING_COLUMNS]
        self.valued = [k for k, cells in enumerate(columns) if _mostly_values(cells)]
        self._stamps = [k for k in self.valued if _STAMP.fullmatch(max(columns[k], key=len))]
        self._numbers = [k for k in self.valued if k not in self._stamps]
        full = [k for k in self.valued if 2 * sum(map(bool, columns[k])) >= len(body)]
        self.telling = next(iter(full), 0) if self.stamp_column is None else self.stamp_column
        """The column that tells data from titles."""

    def may_hold(self, row: Cells) -> bool:
        cell = _cell(row, self.telling)
        if self.stamp_column is not None:
            return is_value(cell) and not (cell.isdecimal() and len(cell) < 8)
        is_missing = bool(cell and MISSING.fullmatch(cell)) and not _is_units(row)
        is_missing &= len(row) > 1 or self.width == 1
        return is_value(cell) or is_missing or (len(row) <= self.telling and is_value(row[0]))

    def fits(self, row: Cells) -> bool:
        """Whether the row is data for certain, as a title with a number or a date in it is not."""
        if not self.may_hold(row) or len(row) <= self.telling:
            return False
        if self.stamp_column is not None and not _STAMP.fullmatch(row[self.stamp_column]):
            return False
        numbers = [cell for k in self._numbers if (cell := _cell(row, k))]
        has_number = any(is_value(cell) or MISSING.fullmatch(cell) for cell in numbers)
        stamps = [cell for k in self._stamps if (cell := _cell(row, k))]
        return (has_number or not self._numbers) and all(map(is_value, stamps))

    def resembles(self, row: Cells, names: set[str]) -> bool:
        """Whether the row would be data, but for the telling column."""
        is_full = all(is_value(_cell(row, k)) for k in self._numbers) and len(self._numbers) > 1
        return is_full and self.has_fractions(row) and not is_named(row, names)

    def has_numbers(self, row: Cells) -> bool:
        is_whole = all(_cell(row, k).lstrip("-").isdecimal() for k in self._numbers)
        return self.has_fractions(row) or (is_whole and bool(self._numbers and row[0]))

    def has_fractions(self, row: Cells) -> bool:
        return any(re.fullmatch(r"-?\d*[.,]\d+", _cell(row, k)) for k in self._numbers)

    def is_described_by(self, row: Cells) -> bool:
        """Whether this is a row of units, and not one of data that has no numbers."""
        words = [cell for k in self.valued if not MISSING.fullmatch(cell := _cell(row, k))]
        is_wordy = not any(map(is_value, row))
        if not row[0] and all(map(MISSING.fullmatch, row)) and self.telling:
            return True
        if is_wordy and len(words) == len(self.valued) > 1:
            return True
        return is_wordy and (
            any(map(is_unit, words)) or (_is_units(row) and not _is_letter(row[0]))
        )


def _below_named_header(rows: list[Cells], plain: list[int], top: int, data: _Data) -> Layout:
    first, below, titles = top + 1, [], rows[:top]
    for k in range(top + 1, len(rows)):
        if data.key and k in plain:
            is_described = _describes_things(rows[top], rows[k], data)
        else:
            is_described = data.is_described_by(rows[k]) and (k in plain or _is_units(rows[k]))
        if is_described:
            below.append(rows[k])
        elif k in plain or any(map(is_value, rows[k])):
            break
        else:
            titles.append(rows[k])
        first = k + 1
    alike = (k for k in plain if k < top and len(rows[k]) == len(rows[top]) and data.fits(rows[k]))
    return Layout(rows[top], first, titles, below, None, next(alike, None))


def _describes_things(header: Cells, row: Cells, data: _Data) -> bool:
    """Whether this is a row of units, and not a bus that has no load, even if it is called MV."""
    cells = dict(zip(map(name_key, header), row, strict=False))
    name = cells.pop(str(data.key), "")
    known = [
        cell for key, cell in cells.items() if key in data.names and not MISSING.fullmatch(cell)
    ]
    is_nameless = bool(MISSING.fullmatch(name)) or name.startswith("[")
    return not any(map(is_value, [*known, name])) and (is_nameless or bool(known))


def _header_row(
    rows: list[Cells], above: list[int], commented: list[int], data: _Data, names: set[str]
) -> int | None:
    """Of the rows above the data, the last that is the best kind of header."""

    def has_names(row: Cells) -> bool:
        known = {cell.lower() for cell in row} & names
        return len(row) >= data.width and any(not is_value(name) for name in known)

    def names_the_time(row: Cells) -> bool:
        name = name_key(_cell(row, data.telling)).replace("_", " ")
        unit = " (ms|s|min|h)" if data.stamp_column is None else ""
        is_time = re.fullmatch(f"({TIME_NAME}){unit}", name) and len(row) >= data.width
        return bool(is_time) and not any(map(_STAMP.fullmatch, row))

    worded = [k for k in above if not _is_units(rows[k])]
    timed = [k for k in sorted(worded + commented) if names_the_time(rows[k])]
    if len(timed) > 1 and timed[-2] + 1 == timed[-1] and all(map(is_unit, rows[timed[-1]][1:])):
        timed.pop()
    choices = (
        [k for k in above if has_names(rows[k])],
        [k for k in commented if is_named(rows[k], names) and k > max(above, default=-1)],
        [
            k
            for k in above[-1:]
            if not commented and any(is_value(cell) and cell in names for cell in rows[k][1:])
        ],
        [k for k in timed if k in above or not above or k > above[-1]],
        worded,
        [k for k in commented if not _is_units(rows[k])],
        above or commented,
    )
    return next((choice[-1] for choice in choices if choice), None)


def _unmarked(row: Cells) -> Cells:
    """A comment without its mark, which is a cell if it heads a column of row numbers."""
    return [row[0].lstrip("# ") or "#", *row[1:]]


def _could_head(row: Cells, data: _Data, names: set[str]) -> bool:
    """Whether a comment is a header, such as numpy.savetxt writes."""
    if not data.width <= len(row) <= data.widest or (is_value(row[0]) and not is_named(row, names)):
        return False
    return is_named(row, names) or (data.width > 1 and not data.fits(row))


def _is_units(row: Cells) -> bool:
    return all(map(is_unit, row)) and not all(map(MISSING.fullmatch, row))


def _is_letter(cell: str) -> bool:
    return len(cell) == 1 and cell.isalpha()


def _is_number(cell: str) -> bool:
    return is_value(cell) and not _STAMP.fullmatch(cell)


def _stamp_column(rows: list[Cells], names: set[str]) -> int | None:
    """The column with a date or time in every row of data, and not just in a title or a remark."""
    whole, rows = rows, [row[:_LEADING_COLUMNS] for row in rows]
    tail = [row for row in rows[-_TAIL_ROWS:] if any(map(is_value, row))]
    tail = [row for row in tail if any(map(_is_number, row))] or tail
    stamps = [k for row in tail[::-1] for k, cell in enumerate(row) if _STAMP.fullmatch(cell)]
    if not stamps:
        return None
    column = Counter(stamps).most_common(1)[0][0]
    has_stamp = [bool(_STAMP.fullmatch(_cell(row, column))) for row in rows]
    last = len(rows) - 1 - has_stamp[::-1].index(True)
    if any(is_named(row, names) for row in whole[last + 1 :]):
        return None
    # Beside the last stamped row, rows with as many numbers should be stamped too, but for totals.
    count = sum(map(_is_number, rows[last]))
    alike = [
        has_stamp[k] for k, row in enumerate(rows) if sum(map(_is_number, row)) >= max(count, 1)
    ]
    alike = alike[-_TAIL_ROWS:]
    is_title = not count and any(any(map(_is_number, row)) for row in rows[last + 1 :])
    is_remark = 2 * sum(alike) < len(alike) and not all(has_stamp[max(last - 1, 0) : last + 1])
    return None if is_title or is_remark else column


def _mostly_values(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[-20:] if not MISSING.fullmatch(cell)]
    return 2 * sum(map(is_value, filled)) >= max(len(filled), 1)


def _cell(row: Cells, column: int) -> str:
    return row[column] if column < len(row) else ""
