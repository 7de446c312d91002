"""The values of one series of a `csv` profile: a column, or one meter's rows of it."""

import json
import re
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

import cosim

from ..tabular.files import quoted
from ..tabular.layout import is_value, name_key
from ..tabular.missing import suspected_codes
from ..tabular.row_times import Timed
from ..tabular.table import Table
from ..tabular.units import UNIT_HEADER, unit_in_titles
from .csv_options import CsvOptions
from .scaling import is_relative, mean_power, rescale, unit_in

_DESCRIBES_ROWS = re.compile(r"(read|reading|measurement|data)_?type|variable|quantity|metric")
_QUALITY_HEADER = re.compile(r"(^|_)(quality|status|flag)($|_)")
_BAD_QUALITY = re.compile(r"(bad|invalid|missing|error|fault|fail)", re.I)


def unit_columns(table: Table) -> list[int]:
    """Those that give the unit of each row."""
    keys = [name_key(name).replace("_", " ") for name in table.header]
    return [k for k, key in enumerate(keys) if UNIT_HEADER.fullmatch(key)]


class Values:
    """A column of a table."""

    def __init__(self, table: Table, column: int, options: CsvOptions, run: Any) -> None:
        self._table, self._column = table.with_unit_lifted(column), column
        self._options, self._run = options, run
        self._quantity = run.quantity.removesuffix("_q")
        listed = options.missing or ()
        self.numbers = self._table.numbers_or_infinity(
            column, [c for c in listed if isinstance(c, str)]
        )
        """Infinite where a cell is no number."""
        self.numbers[np.isin(self.numbers, _as_numbers(listed))] = np.nan

    def place(self, rows: np.ndarray) -> Callable[[int], str]:
        """Where each of these rows is. The result does not keep the table in memory."""
        table = self._table
        path, word, lines, label = (
            table.path,
            table.line_word,
            table.lines,
            table.label(self._column),
        )
        return lambda k: f"{path}, {word} {lines[rows[k]]}, {label}"

    def units(self, rows: np.ndarray) -> list[str]:
        """What the header, the rows below it, the cells, another column or a title say."""
        table, column = self._table, self._column
        text = f"{table.header[column]} {table.units[column]}"
        for other, cells in self._descriptions.items():
            if (
                len(
                    {tuple(unit_in(f"({cell})", self._quantity)) for cell in set(cells[rows])}
                    - {()}
                )
                > 1
            ):
                raise cosim.InputError(
                    f"{table.path} has values in {quoted(sorted(set(cells[rows])))}, by its "
                    f"{table.label(other)}. Write them all in one unit"
                )
            text += f" ({max(set(cells[rows]), key=lambda cell: (len(cell), cell))})"
        units = unit_in(text, self._quantity)
        if not units and not is_relative(text):
            units = unit_in(f"({unit_in_titles(table.titles)})", self._quantity)
        if "%" in units and any("%" in block for block in table.blocks[column]):
            units.remove("%")  # Such cells are already read as hundredths.
        return units

    def series(self, timed: Timed) -> tuple[Timed, np.ndarray]:
        """The distinct times, each with its first row, and the run's quantity at each."""
        options, (rows, time_ms) = self._options, timed
        values, in_run = self.numbers[rows], self._in_run(time_ms)
        self._refuse_words(rows[np.isinf(values)])
        self._question_quality(rows[in_run & ~np.isnan(values)])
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

    @cached_property
    def _descriptions(self) -> dict[int, np.ndarray]:
        table = self._table
        typed = [
            k for k, name in enumerate(table.header) if _DESCRIBES_ROWS.fullmatch(name_key(name))
        ]
        return {k: np.array(list(table.cells(k)), object) for k in unit_columns(table) + typed}

    @cached_property
    def _is_flagged(self) -> dict[int, np.ndarray]:
        table = self._table
        return {
            k: np.array([bool(_BAD_QUALITY.match(cell)) for cell in table.cells(k)])
            for k, name in enumerate(table.header)
            if _QUALITY_HEADER.search(name.lower().replace(" ", "_"))
        }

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
                int(code) if abs(code) < 1e15 and code % 1 == 0 else code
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
            may_be_codes = len(words) <= 10 and not any(map(is_value, set(words) - {"inf", "INF"}))
            raise cosim.InputError(
                self._table.not_a_number(self._column, rows.min())
                + f". If it marks a missing value, set {self._missing_with(words)}" * may_be_codes
            )

    def _missing_with(self, codes: list[Any]) -> str:
        listed = [*(self._options.missing or ()), *codes]
        return f"missing = {json.dumps(listed, ensure_ascii=False)}"

    def _question_quality(self, rows: np.ndarray) -> None:
        table = self._table
        for column, is_flagged in self._is_flagged.items():
            for row in rows[is_flagged[rows]][:1]:
                cells = list(table.cells(column))
                good = next((cell for cell in cells if not _BAD_QUALITY.match(cell)), "Good")
                warnings.warn(
                    f"{table.place(row)}: the value is used, though {table.label(column)} says "
                    f"{cells[row]!r}. To leave out such rows, set "
                    f'where = {{ "{table.header[column]}" = "{good}" }}',
                    stacklevel=2,
                )


def _as_numbers(codes: tuple[float | str, ...]) -> list[float]:
    return [float(code) for code in codes if re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", str(code))]


def _merge(values: np.ndarray, firsts: np.ndarray, keep: str | None) -> np.ndarray:
    """One value for each run of rows that begins at `firsts`."""
    if keep == "mean":
        counts = np.add.reduceat(~np.isnan(values), firsts, dtype=float)
        return np.add.reduceat(np.nan_to_num(values), firsts) / np.where(counts, counts, np.nan)
    return values[firsts if keep == "first" else np.append(firsts[1:], len(values)) - 1]
