"""Tables in long form, whose rows are a time, a meter and a value."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import cosim

from ..messages import MOST_QUOTED, quoted
from ..tabular.cells import has_value, is_value, name_key
from ..tabular.stamps import Stamps
from ..tabular.table import Table
from .device_names import DeviceNames
from .value_columns import Chosen, column_named, mapped_columns, no_values

_NAMES_METERS = re.compile(
    r"(meter|tag|bus|node|sensor|entity|device|channel|point|customer|house(hold)?|load|inverter"
    r"|z[aä]e?hl(er|punkt))_?(id|name|no|nr|number|serial(_number)?)"
    r"|meter|tag|bus|node|sensor|device|channel|point|customer|z[aä]e?hl(er|punkt)"
    r"|id|name|mprn|mpan|nmi|esiid|lclid"
)
_NAMES_VALUES = re.compile(r"(read_)?(value|wert|valeur)|state|reading")
_SHARED = 1.5
"""Where there are this many rows to a time, they are those of several series."""
_KEY_SHARE = 0.99
"""Whole numbers name series only if they and the time tell this share of the rows apart."""
_LABEL_CELLS, _VALUE_CELLS = 100, 1000
"""Whether a column could hold labels, or values, is judged by this many of its first cells."""


class Meters(NamedTuple):
    """A column that tells series apart."""

    column: int
    names: list[str]
    of_row: np.ndarray


def rows_where(table: Table, where: Mapping[str, str]) -> Table:
    """Only the rows that have these cells."""
    for name, wanted in where.items():
        column = column_named(table, name)
        if not len(rows := np.flatnonzero([cell == wanted for cell in table.cells(column)])):
            table.check_code_page(wanted, str(table.path))
            raise cosim.InputError(
                f"where: no row of {table.path} has {wanted!r} in {table.label(column)}. "
                f"Choose from {quoted(table.cells(column))}"
            )
        table = table.take(rows)
    return table


def find_meters(
    table: Table, stamps: Stamps, columns: list[int], wanted: Collection[str], merges: bool
) -> Meters | None:
    """The one of `columns` that tells apart the meters which are `wanted`, in lower case.

    Any other that divides the rows into series is refused, unless it could mark revisions of one
    series and the user `merges` rows with the same time.
    """
    ms = stamps.wall_ms if stamps.offset_ms is None else stamps.wall_ms - stamps.offset_ms
    when = np.unique(ms, return_inverse=True)[1]  # each row's place among the distinct times
    labels = [found for column in columns if (found := _labels(table, column, when))]
    naming = [each for each in labels if any(name.lower() in wanted for name in each.names)]
    naming.sort(key=lambda each: not _names_meters(table, each.column))
    meters = next((each for each in naming if _divides(table, each, when, stamps, wanted)), None)
    if meters:
        when = np.unique(when * len(meters.names) + meters.of_row, return_inverse=True)[1]
    for other in labels:
        if other is meters or not _divides(
            table, other, when, stamps, (), may_interleave=not meters
        ):
            continue
        problem = f"{table.path} has rows for each of {quoted(other.names)}"
        mend = f"{_where(table, other)} to take one"
        if merges and not _names_meters(table, other.column):
            warnings.warn(f"{problem}, which duplicates merges. Set {mend}", stacklevel=2)
        else:
            if not meters:
                mend += f"; or {_by_columns(other.names[0])}"
            raise cosim.InputError(f"{problem} in {table.label(other.column)}. Set {mend}")
    return meters


def value_column(table: Table, columns: list[int]) -> int:
    """Among these, the only one of numbers, or the one that is called so."""
    numeric = [k for k in columns if has_value(table.first_cells(k, _VALUE_CELLS))]
    called = [k for k in numeric if _NAMES_VALUES.fullmatch(name_key(table.header[k]))]
    if len(found := called or numeric or columns) == 1:
        return found[0]
    if not found:
        raise no_values(table)
    choices = " or ".join(f'"{table.name(k)}"' for k in found[:MOST_QUOTED])
    raise cosim.InputError(f"{table.path} has several columns of values. Set column = {choices}")


def meters_of_devices(
    table: Table, meters: Meters, columns: Mapping[str, str] | None, devices: DeviceNames
) -> Chosen:
    """As if each meter were a column."""
    if columns is None:
        known = set(devices.all())
        columns = {name: name for name in meters.names if name.lower() in known}
        with warnings.catch_warnings(action="ignore"):  # They come again from mapped_columns.
            found = devices.assign({name.lower() for name in columns}, "")
        if left := [bus for bus, own in zip(devices.buses, found, strict=True) if not own]:
            table.check_names(meters.names, left)
            raise cosim.InputError(
                f"{table.path} has no rows for {quoted(left)}; its {table.label(meters.column)} "
                f"has {quoted(meters.names)}. Add them; or set {_where(table, meters)} to let one "
                f"serve all; or {_by_columns('METER')}"
            )
        if unused := [name for name in meters.names if name not in columns]:
            warnings.warn(
                f"{table.path}: no device takes {quoted(unused)}. Set columns to leave a meter out",
                stacklevel=2,
            )
    return mapped_columns(replace(table, header=tuple(meters.names)), columns, devices)


def _labels(table: Table, column: int, when: np.ndarray) -> Meters | None:
    """A column's distinct cells, if they could be names that each stand for several rows."""
    if not _names_meters(table, column):
        first = table.first_cells(column, _LABEL_CELLS)
        if any(re.fullmatch(r"[-+]?\d*[.,]\d+(e.*)?", cell) for cell in first):
            return None
        if when.max() + 1 == len(when) and has_value(first):
            return None
    names, of_row = table.distinct(column)
    return Meters(column, names, of_row) if 1 < len(names) <= len(table) / _SHARED else None


def _divides(
    table: Table,
    labels: Meters,
    when: np.ndarray,
    stamps: Stamps,
    wanted: Collection[str],
    may_interleave: bool = True,
) -> bool:
    """Whether the labels stand for series that run side by side."""
    is_numeric = all(is_value(name) for name in labels.names if name)
    is_meters = _names_meters(table, labels.column)
    is_meters |= not is_numeric and sum(name.lower() in wanted for name in labels.names) > 1
    pairs = len(np.unique(when * len(labels.names) + labels.of_row))
    share_times = bool(pairs >= _SHARED * (when.max() + 1))
    if not is_meters:  # Whole numbers may be values, and times of day may be those of several days.
        is_key = pairs >= _KEY_SHARE * len(when) and len(labels.names) <= len(when) / 2
        in_turns = np.count_nonzero(np.diff(labels.of_row)) >= len(labels.names)
        return bool((is_key or not is_numeric) and (stamps.dated or in_turns) and share_times)
    if not may_interleave:
        return share_times
    first, last = np.full(len(labels.names), when.max()), np.zeros(len(labels.names), int)
    np.minimum.at(first, labels.of_row, when)
    np.maximum.at(last, labels.of_row, when)
    order = np.argsort(first)  # A meter that replaces another continues its series.
    return bool((first[order][1:] < last[order][:-1]).any())


def _names_meters(table: Table, column: int) -> bool:
    return bool(_NAMES_METERS.fullmatch(name_key(table.header[column])))


def _where(table: Table, labels: Meters) -> str:
    return f'where = {{ "{table.name(labels.column)}" = "{labels.names[0]}" }}'


def _by_columns(meter: str) -> str:
    return f'give each bus its own, as in columns = {{ "BUS" = "{meter}", ... }}'
