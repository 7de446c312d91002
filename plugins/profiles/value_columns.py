"""Which column of a `csv` profile's table serves which device."""

import re
import warnings
from collections.abc import Mapping

import cosim

from ..messages import quoted
from ..tabular.table import Table
from .device_names import DeviceNames

Chosen = tuple[list[int], tuple[str, ...]]
"""One column for all, or one for each device and then for each fixed load; and those loads."""


def column_named(table: Table, name: str) -> int:
    """The column with this header. Without a header, columns are named "1", "2" and so on."""
    if not any(table.header) and name.isdecimal() and 1 <= int(name) <= len(table.header):
        return int(name) - 1
    return table.find(name)


def no_values(table: Table) -> cosim.InputError:
    return cosim.InputError(f"{table.path} has times but no values. Add a column of them")


def mapped_columns(table: Table, columns: Mapping[str, str], names: DeviceNames) -> Chosen:
    """From a map whose keys are devices or buses."""
    known = set(names.all())
    if unknown := [key for key in columns if key.lower() not in known]:
        raise cosim.InputError(
            f"columns: there is no device at {quoted(unknown)}. Choose from {quoted(names.buses)}"
        )
    found = {name: column_named(table, name) for name in dict.fromkeys(columns.values())}
    by_key = {key.lower(): found[name] for key, name in columns.items()}
    chosen, left = _assign(by_key, names, "columns")
    if left:
        raise cosim.InputError(f"columns: no column is given for {quoted(left)}. Add them")
    return _with_fixed(chosen, by_key, names)


def matched_columns(table: Table, taken: list[int], names: DeviceNames) -> Chosen:
    """The only column of values, or else the one whose header names each device or its bus.

    The `taken` columns hold something else, such as times.
    """
    header = table.header
    free = [k for k in range(len(header)) if k not in taken and (header[k] or any(table.cells(k)))]
    free = [k for k in free if len(free) == 1 or not _is_row_index(table, k)]
    if not free:
        raise no_values(table)
    numeric = {k for k in free if any(re.match(r"[-+−]?[.,]?\d", c) for c in table.cells(k))}
    for_fixed = {header[k].lower(): k for k in free if names.fixed_loads(header[k])}
    others = [k for k in free if k not in for_fixed.values()]
    candidates = [k for k in others if k in numeric or header[k].lower() in names.known] or others
    if len(candidates) == 1:
        _question_the_only_column(table, candidates[0], names)
    chosen = candidates if len(candidates) == 1 else _by_header(table, free, names)
    chosen, fixed_loads = _with_fixed(chosen, for_fixed, names)
    if unused := sorted(set(free) - set(chosen)):
        warnings.warn(
            f"{table.path}: no device takes {quoted(map(table.name, unused))}. "
            "Set column or columns to leave a column out",
            stacklevel=2,
        )
    return chosen or free[:1], fixed_loads


def _question_the_only_column(table: Table, column: int, names: DeviceNames) -> None:
    name = table.header[column].lower()
    if name in names.known and not all(names.assign({name}, str(table.path))):
        warnings.warn(
            f"{table.path}: {table.label(column)} names some devices, but as the only column it "
            "serves them all. If that is meant, choose it with column",
            stacklevel=2,
        )


def _with_fixed(chosen: list[int], columns: Mapping[str, int], names: DeviceNames) -> Chosen:
    fixed = {load: k for name, k in columns.items() for load in names.fixed_loads(name)}
    if fixed and len(chosen) == 1:
        chosen = chosen * len(names.devices)
    return [*chosen, *fixed.values()], tuple(fixed)


def _is_row_index(table: Table, column: int) -> bool:
    """Whether this is the unnamed first column in which pandas and R count the rows."""
    if column or table.header[0] or not any(table.header):
        return False
    cells = list(table.cells(0))
    return cells[0] in ("0", "1") and cells == [str(k + int(cells[0])) for k in range(len(cells))]


def _by_header(table: Table, free: list[int], names: DeviceNames) -> list[int]:
    header = table.header
    if not any(header):
        raise cosim.InputError(
            f"{table.path} has {len(header)} columns and no header. Add a row of bus names, or set "
            f'column = "{free[-1] + 1}", or decimal = "," if the commas are decimal ones'
        )
    by_header: dict[str, int] = {}
    for column in free:
        if by_header.setdefault(header[column].lower(), column) != column and header[column]:
            raise cosim.InputError(f"{table.path} has {table.label(column)} twice. Rename one")
    chosen, left = _assign(by_header, names, str(table.path))
    if left:
        raise cosim.InputError(
            f"{table.path} has no column for {quoted(left)}; it has "
            f"{quoted(header[k] for k in free)}. Name a column after each device or bus, or set "
            "column to the one that serves them all, or map them: "
            f'columns = {{ "{left[0]}" = "...", ... }}'
        )
    return chosen


def _assign(
    columns: Mapping[str, int], names: DeviceNames, place: str
) -> tuple[list[int], list[str]]:
    """Each device's column, and the buses of the devices that are left without one."""
    headers = names.assign(columns, place)
    left = [bus for bus, header in zip(names.buses, headers, strict=True) if not header]
    return [columns[header] for header in headers if header], left
