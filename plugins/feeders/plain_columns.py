"""The columns of a feeder's plain tables, whose names state their units."""

import difflib
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import cosim

from ..messages import Notes
from ..tabular.cells import name_key
from ..tabular.delimited import read_table
from ..tabular.missing import suspected_codes
from ..tabular.remarks import unit_columns
from ..tabular.table import Table
from ..tabular.units import is_unit, unit_in_titles, unit_mentioned

_OHM = "ohms?|ω"
LINE_COLUMNS = {
    "from_bus": None,
    "to_bus": None,
    "r_ohm": _OHM,
    "x_ohm": _OHM,
    "b_total_us": "[uµμ]s|microsiemens",
    "length_m": "m|met(er|re)s?",
    "name": None,
    "rating_a": "a|amp(ere)?s?",
    "open": None,
}
BUS_COLUMNS = {
    "bus": None,
    "load_kw": "kw|kilowatts?",
    "load_kvar": "kvar",
    "pv_kva": "kva|kwp?",
    "capacitor_kvar": "kvar",
}
"""For each column, the ways to write its unit. The first column is required."""
_EXPECTED_UNITS = "|".join(filter(None, ["kv", *LINE_COLUMNS.values(), *BUS_COLUMNS.values()]))
_NOT_ELECTRICAL = ("name", "rating_a")
"""The power flow is right without these, so a header that is only like them is not refused."""
_NO_CODE_BETWEEN = (-999, 9999)
"""A load of 999 kW, or of -99 kW, is as likely to be meant as to stand for a missing value."""


def read_columns(
    path: Path,
    known: dict[str, str | None],
    marked: list[str],
    encoding: str | None,
    decimal: str | None,
) -> Table:
    """The table, with the `known` headers spelled as they are here. `marked` names begin with #."""
    first = next(iter(known))
    table = read_table(path, [*known, *marked], encoding, decimal, holding=first, has_options=True)
    keys = [re.sub(r"(_[a-z]+)\1$", r"\1", name_key(name)) for name in table.header]  # p_kw [kW]
    header = [key if key in known else name for key, name in zip(keys, table.header, strict=True)]
    table, notes = replace(table, header=tuple(header)), Notes(path)
    absent = [name for name in known if name not in header]
    for column, name in enumerate(header):
        if unit := known.get(name):
            table = table.in_unit(column, unit)
        elif name not in known:
            near = difflib.get_close_matches(name.lower(), absent, n=1)
            if near and near[0] not in (*_NOT_ELECTRICAL, "open"):
                raise cosim.InputError(
                    f"{path} has an unknown {table.label(column)}. If it means {near[0]!r}, "
                    "rename it and use that unit; if not, remove it"
                )
            hint = f" (if it means {near[0]}, rename it to that)" if near else ""
            notes.add("these columns are not read", table.name(column) + hint)
    table.find(first)
    for column in unit_columns(table):
        for row, cell in enumerate(table.cells(column)):
            if cell and is_unit(cell) and not re.fullmatch(f"-|{_EXPECTED_UNITS}", cell.lower()):
                raise cosim.InputError(
                    f"{table.place(row)}: the unit is {cell!r}, but each column is read in "
                    f"the unit of its name. Convert the values, and remove {table.label(column)}"
                )
    notes.warn()
    stated = unit_in_titles(table.titles) or unit_mentioned(table.titles)
    if stated and not re.fullmatch(_EXPECTED_UNITS, stated.lower()):
        warnings.warn(
            f"{path}: a title gives the unit {stated}, but each column is read in the unit of its "
            "name. Convert the values, if need be, and correct the title",
            stacklevel=2,
        )
    return table


def words(table: Table, name: str) -> list[str]:
    """A column of text, which may be left out."""
    return table.text(table.find(name)) if name in table.header else [""] * len(table)


def numbers(table: Table, name: str, required: bool = False, signed: bool = False) -> np.ndarray:
    """A column. Unless it is required, it may be left out, and an empty cell is zero."""
    if not required and name not in table.header:
        return np.zeros(len(table))
    column = table.find(name)
    values, cells = table.numbers(column), list(table.cells(column))
    if not required:
        values[[cell in ("", "-", "–", "—") for cell in cells]] = 0
    if name in _NOT_ELECTRICAL:
        values = np.nan_to_num(values)
    is_wrong = np.isnan(values) | ((values < 0) & (not signed)) | ["%" in cell for cell in cells]
    for row in np.flatnonzero(is_wrong)[:1]:
        raise cosim.InputError(
            f"{table.place(row)}, {table.label(column)}: found {cells[row]!r}. "
            f"Write a number{'' if signed else ', zero or above'}"
        )
    if name not in _NOT_ELECTRICAL:
        low, high = _NO_CODE_BETWEEN
        for row in np.flatnonzero(suspected_codes(values, may_be_peak=True)).tolist():
            if not low < values[row] < high:
                raise cosim.InputError(
                    f"{table.place(row)}, {table.label(column)}: {cells[row]} looks like a code "
                    "for a missing value. Write the true value; if this is it, add a millionth"
                )
    return values
