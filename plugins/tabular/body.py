"""What a table's rows of data look like, so that the rows above them can be told apart."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from statistics import median_high

from .cells import (
    LEADING_COLUMNS,
    Cells,
    cell_at,
    has_value,
    is_missing,
    is_named,
    is_number,
    is_stamp,
    is_units_row,
    is_value,
)
from .units import is_unit

_TAIL_ROWS = 10
"""The column of stamps is looked for in this many of the last rows."""
_TAIL_CELLS = 20
"""Whether a column holds values is judged by this many of its last cells."""
_DATE_DIGITS = len("20240621")
"""A whole number with fewer digits is no stamp."""


class Body:
    """What the rows of data look like, judged by the last rows."""

    def __init__(self, rows: list[Cells], names: set[str], key: str | None) -> None:
        self.key, self.names = key, names
        self.stamp_column = None if key else _stamp_column(rows, names)
        if self.stamp_column is not None:
            rows = [row for row in rows if is_stamp(cell_at(row, self.stamp_column))]
        lower_half = rows[len(rows) // 2 :]
        self.widest = max(map(len, rows))
        self.width = median_high(map(len, lower_half))
        self.title_cells = 1 if self.width > 1 else 0
        """A row with no more cells than this is a title, and no header."""
        columns = list(zip_longest(*lower_half, fillvalue=""))[:LEADING_COLUMNS]
        self.valued = [k for k, cells in enumerate(columns) if _mostly_values(cells)]
        """The columns of numbers or stamps."""
        self._stamps = [k for k in self.valued if is_stamp(max(columns[k], key=len))]
        self._numbers = [k for k in self.valued if k not in self._stamps]
        full = [k for k in self.valued if 2 * sum(map(bool, columns[k])) >= len(lower_half)]
        self.telling = next(iter(full), 0) if self.stamp_column is None else self.stamp_column
        """The column that tells data from titles."""

    def may_hold(self, row: Cells) -> bool:
        """Whether the row could be data, by its cell in the telling column."""
        cell = cell_at(row, self.telling)
        if self.stamp_column is not None:
            return is_value(cell) and not (cell.isdecimal() and len(cell) < _DATE_DIGITS)
        is_gap = bool(cell) and is_missing(cell) and not is_units_row(row)
        is_gap &= len(row) > 1 or self.width == 1
        return is_value(cell) or is_gap or (len(row) <= self.telling and is_value(row[0]))

    def fits(self, row: Cells) -> bool:
        """Whether the row is data for certain, as a title with a number or a date in it is not."""
        if not self.may_hold(row) or len(row) <= self.telling:
            return False
        if self.stamp_column is not None and not is_stamp(row[self.stamp_column]):
            return False
        numbers = [cell for k in self._numbers if (cell := cell_at(row, k))]
        has_number = any(is_value(cell) or is_missing(cell) for cell in numbers)
        stamps = [cell for k in self._stamps if (cell := cell_at(row, k))]
        return (has_number or not self._numbers) and all(map(is_value, stamps))

    def resembles(self, row: Cells) -> bool:
        """Whether the row would be data, but for the telling column."""
        is_full = all(is_value(cell_at(row, k)) for k in self._numbers) and len(self._numbers) > 1
        return is_full and self.has_fractions(row) and not is_named(row, self.names)

    def has_numbers(self, row: Cells) -> bool:
        is_whole = all(cell_at(row, k).lstrip("-").isdecimal() for k in self._numbers)
        return self.has_fractions(row) or (is_whole and bool(self._numbers and row[0]))

    def has_fractions(self, row: Cells) -> bool:
        return any(re.fullmatch(r"-?\d*[.,]\d+", cell_at(row, k)) for k in self._numbers)

    def is_described_by(self, row: Cells) -> bool:
        """Whether this is a row of units, and not one of data that has no numbers."""
        words = [cell for k in self.valued if not is_missing(cell := cell_at(row, k))]
        is_wordy = not has_value(row)
        if not row[0] and all(map(is_missing, row)) and self.telling:
            return True
        if is_wordy and len(words) == len(self.valued) > 1:
            return True
        begins_with_letter = len(row[0]) == 1 and row[0].isalpha()  # as a bus may be called
        has_units = any(map(is_unit, words)) or (is_units_row(row) and not begins_with_letter)
        return is_wordy and has_units


def _stamp_column(rows: list[Cells], names: set[str]) -> int | None:
    """The column with a date or time in every row of data, and not just in a title or a remark."""
    whole, rows = rows, [row[:LEADING_COLUMNS] for row in rows]
    tail = [row for row in rows[-_TAIL_ROWS:] if has_value(row)]
    tail = [row for row in tail if any(map(is_number, row))] or tail
    stamps = [k for row in tail[::-1] for k, cell in enumerate(row) if is_stamp(cell)]
    if not stamps:
        return None
    column = Counter(stamps).most_common(1)[0][0]
    has_stamp = [is_stamp(cell_at(row, column)) for row in rows]
    last = len(rows) - 1 - has_stamp[::-1].index(True)
    if any(is_named(row, names) for row in whole[last + 1 :]):
        return None
    # Beside the last stamped row, rows with as many numbers should be stamped too, but for totals.
    count = sum(map(is_number, rows[last]))
    alike = [
        has_stamp[k] for k, row in enumerate(rows) if sum(map(is_number, row)) >= max(count, 1)
    ]
    alike = alike[-_TAIL_ROWS:]
    is_title = not count and any(any(map(is_number, row)) for row in rows[last + 1 :])
    is_remark = 2 * sum(alike) < len(alike) and not all(has_stamp[max(last - 1, 0) : last + 1])
    return None if is_title or is_remark else column


def _mostly_values(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[-_TAIL_CELLS:] if not is_missing(cell)]
    return 2 * sum(map(is_value, filled)) >= max(len(filled), 1)
