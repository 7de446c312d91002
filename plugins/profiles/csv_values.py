"""The values of one series of a `csv` profile: a column, or one meter's rows of it."""

import json
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cosim

from ..messages import quoted
from ..tabular.missing import suspected_codes
from ..tabular.remarks import Remarks
from ..tabular.row_times import Timed
from ..tabular.table import Table
from .csv_options import CsvOptions
from .scaling import mean_power, rescale
from .stated_units import is_relative, unit_in

_MOST_WORDS = 10
"""A column with more words than this is no column of numbers with a few codes."""
_LARGEST_WHOLE = 1e15
"""A larger code is written with an exponent."""


class Values:
    """A column of a table."""

    def __init__(
        self, table: Table, column: int, remarks: Remarks, options: CsvOptions, run: Any
    ) -> None:
        self._table, self._column = table.with_unit_lifted(column), column
        self._remarks, self._options, self._run = remarks, options, run
        self._quantity = run.quantity
        listed = options.missing or ()
        self.numbers = self._table.numbers_or_infinity(
            column, [c for c in listed if isinstance(c, str)]
        )
        """Infinite where a cell is no number."""
        for code in _as_numbers(listed):
            self.numbers[self.numbers == code] = np.nan

    def place(self, rows: np.ndarray) -> Callable[[int], str]:
        """Where each of these rows is. The result does not keep the table in memory."""
        table = self._table
        file, lines = f"{table.path}, {table.line_word}", table.lines
        label = table.label(self._column)
        return lambda k: f"{file} {lines[rows[k]]}, {label}"

    def units(self, rows: np.ndarray) -> list[str]:
        """What the header, the rows below it, the cells, another column or a title say."""
        table, column = self._table, self._column
        text = f"{table.header[column]}  {table.units[column]}"
        for other, cells in self._remarks.descriptions(rows).items():
            if len({tuple(unit_in(f"({cell})", self._quantity)) for cell in cells} - {()}) > 1:
                raise cosim.InputError(
                    f"{table.path} has values in {quoted(cells)}, by its {table.label(other)}. "
                    "Write them all in one unit"
                )
            text += "".join(f" ({cell})" for cell in cells)
        units = unit_in(text, self._quantity)
        if not units and not is_relative(text):
            units = unit_in(f"({self._remarks.title_unit})", self._quantity)
            if not units and self._options.scale is None and not self._options.normalize:
                self._question_mentioned_unit()
        if "%" in units and any("%" in block for block in table.blocks[column]):
            units.remove("%")  # Such cells are already read as hundredths.
        return units

    def series(self, timed: Timed) -> tuple[Timed, np.ndarray]:
        """The distinct times, each with its first row, and the run's quantity at each."""
        options, (rows, time_ms) = self._options, timed
        values, in_run = self.numbers[rows], self._in_run(time_ms)
        self._refuse_words(rows[np.isinf(values)])
        self._remarks.question_quality(rows[in_run & ~np.isnan(values)])
        if options.missing != ():
            values[self._codes(values, rows, in_run)] = np.nan
        time_ms, firsts = np.unique(time_ms, return_index=True)
        if len(firsts) < len(rows):
            values = _merge(values, firsts, options.duplicates)
        if options.energy and len(time_ms) > 1:
            values = mean_power(values, time_ms, options.energy)
        place = self.place(rows[firsts])
        values = rescale(values, self.units(rows), self._quantity, options, place)
        return Timed(rows[firsts], time_ms), values

    def _question_mentioned_unit(self) -> None:
        units = unit_in(self._remarks.mentioned_unit, self._quantity)
        if units and (self._quantity, units) != ("head_setpoint", ["kw"]):
            warnings.warn(
                f"{self._table.path}: a title mentions {self._remarks.mentioned_unit}, but the "
                "values are taken as they are. Set scale to convert them, or to 1 to keep them",
                stacklevel=2,
            )
            self._remarks.mentioned_unit = ""  # once is enough

    def _in_run(self, time_ms: np.ndarray) -> np.ndarray:
        """Which rows the run's values depend on."""
        run, spacing = self._run, np.median(np.diff(time_ms)) if len(time_ms) > 1 else 0
        last_ms = 1000 * run.last_s + max(1000 * run.step_s - spacing, 0)
        if self._options.energy == "cumulative":
            last_ms += spacing
        before, after = np.append(-np.inf, time_ms[:-1]), np.append(time_ms[1:], np.inf)
        return (after > 1000 * run.start_s) & (before < last_ms) | (time_ms == last_ms)

    def _codes(self, values: np.ndarray, rows: np.ndarray, in_run: np.ndarray) -> np.ndarray:
        """The suspected codes, if they cannot affect the run."""
        suspected = suspected_codes(values, self._quantity in ("head_setpoint", "price"))
        matters = in_run.copy()
        if self._options.normalize == "peak":
            matters |= abs(values) >= np.nan_to_num(abs(values)).max()
        for k in np.flatnonzero(suspected & matters)[:1]:
            codes = [
                int(code) if abs(code) < _LARGEST_WHOLE and code % 1 == 0 else code
                for code in np.unique(values[suspected]).tolist()
            ]
            raise cosim.InputError(
                f"{self.place(rows)(k)}: {values[k]:.10g} looks like a code for a missing value. "
                f"If it is, set {self._missing_with(codes)}; if it is a true value, missing = []"
            )
        return suspected

    def _refuse_words(self, rows: np.ndarray) -> None:
        if len(rows):
            cells = list(self._table.cells(self._column))
            words = list(dict.fromkeys(cells[row] for row in rows))
            may_be_codes = len(words) <= _MOST_WORDS and not re.search(r"\d", "".join(words))
            if rows.tolist() == [0] and self._options.step:  # A gap here would shift all the rest.
                raise cosim.InputError(
                    f"{self._table.not_a_number(self._column, 0)}. If it is a unit, write it in "
                    "brackets; if a value is missing, write NaN"
                )
            message = self._table.not_a_number(self._column, rows.min())
            if may_be_codes:
                message += f". If it marks a missing value, set {self._missing_with(words)}"
            raise cosim.InputError(message)

    def _missing_with(self, codes: list[Any]) -> str:
        listed = [*(self._options.missing or ()), *codes]
        return f"missing = {json.dumps(listed, ensure_ascii=False)}"


def _as_numbers(codes: tuple[float | str, ...]) -> list[float]:
    return [float(code) for code in codes if re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", str(code))]


def _merge(values: np.ndarray, firsts: np.ndarray, keep: str | None) -> np.ndarray:
    """One value for each run of rows that begins at `firsts`."""
    if keep == "mean":
        counts = np.add.reduceat(~np.isnan(values), firsts, dtype=float)
        return np.add.reduceat(np.nan_to_num(values), firsts) / np.where(counts, counts, np.nan)
    return values[firsts if keep == "first" else np.append(firsts[1:], len(values)) - 1]
