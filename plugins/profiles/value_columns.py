"""Which column of a `csv` profile's table serves which device."""

import re
import warnings
from collections.abc import Iterable, Mapping

import cosim

from ..tabular.delimited import Table


def column_named(table: Table, name: str) -> int:
    """The column with this header. Without a header, columns are named "1", "2" and so on."""
    if not any(table.header) and name.isdecimal() and 1 <= int(name) <= len(table.header):
        return int(name) - 1
    return table.find(name)


def mapped_columns(
    table: Table, columns: Mapping[str, str], devices: tuple[str, ...], buses: tuple[str, ...]
) -> list[int]:
    """The column of each device, from a map whose keys are devices or buses."""
    known = {name.lower() for name in devices + buses}
    if unknown := [key for key in columns if key.lower() not in known]:
        raise cosim.InputError(
            f"columns: there is no device at {_listed(unknown)}. Choose from {_listed(buses)}"
        )
    found = {name: column_named(table, name) for name in dict.fromkeys(columns.values())}
    by_key = {key.lower(): found[name] for key, name in columns.items()}
    chosen, left = _assign(by_key, devices, buses)
    if left:
        raise cosim.InputError(f"columns: no column is given for {_listed(left)}. Add them")
    return chosen


def matched_columns(
    table: Table, times: list[int], devices: tuple[str, ...], buses: tuple[str, ...]
) -> list[int]:
    """The only column of values, or else the one whose header names each device or its bus."""
    header = table.header
    free = [k for k in range(len(header)) if k not in times and (header[k] or any(table.cells(k)))]
    free = [k for k in free if len(free) == 1 or not _is_row_index(table, k)]
    if not free:
        raise cosim.InputError(f"{table.path} has times but no values. Add a column of them")
    numeric = {k for k in free if any(re.match(r"[-+−]?[.,]?\d", c) for c in table.cells(k))}
    names = {name.lower() for name in devices + buses}
    candidates = [k for k in free if k in numeric or header[k].lower() in names] or free
    chosen = candidates if len(candidates) == 1 else _by_header(table, free, devices, buses)
    if unused := sorted(set(free) - set(chosen)):
        warnings.warn(
            f"{table.path}: no device takes {_listed(header[k] or str(k + 1) for k in unused)}. "
            "Set column or columns to leave a column out",
            stacklevel=2,
        )
    return chosen


def _is_row_index(table: Table, column: int) -> bool:
    """Whether this is the unnamed first column in which pandas and R count the rows."""
    if column or table.header[0] or not any(table.header):
        return False
    cells = list(table.cells(0))
    return cells[0] in ("0", "1") and cells == [str(k + int(cells[0])) for k in range(len(cells))]


def _by_header(
    table: Table, free: list[int], devices: tuple[str, ...], buses: tuple[str, ...]
) -> list[int]:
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
    chosen, left = _assign(by_header, devices, buses)
    if left:
        raise cosim.InputError(
            f"{table.path} has no column for {_listed(left)}; it has "
            f"{_listed(header[k] for k in free)}. Name a column after each bus, or set column to "
            f'the one that serves them all, or map them: columns = {{ "{left[0]}" = "...", ... }}'
        )
    return chosen


def _assign(
    columns: Mapping[str, int], devices: tuple[str, ...], buses: tuple[str, ...]
) -> tuple[list[int], list[str]]:
    """Each device's column, by its own name or else its bus; and the buses left without one."""
    chosen = [
        columns.get(device.lower(), columns.get(bus.lower(), -1))
        for device, bus in zip(devices, buses, strict=True)
    ]
    return chosen, [bus for bus, column in zip(buses, chosen, strict=True) if column < 0]


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - 20} more" if len(distinct) > 20 else ""
    return ", ".join(map(repr, distinct[:20])) + more
