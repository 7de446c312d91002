"""A balanced feeder as two plain tables: its lines and its buses."""

import difflib
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic

import cosim

from ..reading import Notes, has_suffix
from ..tabular.delimited import Table, read_table
from .balanced import pi_branch, shunt_branches

MAX_ROWS = 200_000
_LINE_COLUMNS = (
    "from_bus",
    "to_bus",
    "r_ohm",
    "x_ohm",
    "b_total_us",
    "length_m",
    "name",
    "rating_a",
    "open",
)
_IS_OPEN = dict.fromkeys(("yes", "y", "true", "1", "x", "open"), True)
_IS_OPEN |= dict.fromkeys(("", "-", "no", "n", "false", "0", "closed"), False)
_BUS_COLUMNS = ("bus", "load_kw", "load_kvar", "pv_kva", "capacitor_kvar")


class TablesReader(cosim.FeederReader):
    """A balanced feeder of one voltage level: `source` is the table of its lines."""

    class Options(cosim.Options):
        buses: cosim.FilePath
        """The table of buses, with their loads, inverters and capacitors."""
        base_kv: float = pydantic.Field(gt=0, le=1000)
        """The nominal line-to-line voltage."""
        slack_bus: str = pydantic.Field(coerce_numbers_to_str=True)
        """The bus at the head, whose voltage is fixed."""
        decimal: Literal[".", ","] | None = None
        """The decimal mark, needed only where a number such as 1,234 leaves it in doubt."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".csv", ".tsv", ".txt")

    def read(self) -> cosim.Feeder:
        buses = self._table(self.options.buses, _BUS_COLUMNS)
        lines = self._table(self.context.source, _LINE_COLUMNS)
        self.files_read = [self.options.buses, self.context.source]
        index: dict[str, int] = {}
        for row, name in enumerate(buses.text(buses.find("bus"))):
            if not name or name in index:
                problem = f"bus {name!r} is listed twice" if name else "the bus has no name"
                raise cosim.InputError(f"{buses.place(row)}: {problem}. Give each row its own")
            index[name] = row
        if self.options.slack_bus not in index:
            raise cosim.InputError(
                f"slack_bus {self.options.slack_bus!r} is not in {buses.path}. Name a bus in it"
            )
        names = np.array(list(index), dtype=object)
        p_kw, q_kvar = (_numbers(buses, name, signed=True) for name in ("load_kw", "load_kvar"))
        pv_kva = _numbers(buses, "pv_kva")
        loaded, with_pv = np.flatnonzero(abs(p_kw) + abs(q_kvar)), np.flatnonzero(pv_kva)
        capacitors = shunt_branches(1j * _numbers(buses, "capacitor_kvar", signed=True))
        return cosim.Feeder.build(
            conductors=list(index),
            branches=self._lines(lines, index) + capacitors,
            slack={index[self.options.slack_bus]: self.context.slack_pu or 1.0},
            loads=cosim.Loads(
                names=list(names[loaded]), plus=loaded, p_kw=p_kw[loaded], q_kvar=q_kvar[loaded]
            ),
            ders=cosim.Inverters(
                names=list(names[with_pv]), plus=with_pv, rating_kva=pv_kva[with_pv]
            ),
        )

    def _table(self, path: Path, known: tuple[str, ...]) -> Table:
        table, notes = read_table(path, known, decimal=self.options.decimal), Notes(path)
        if not 0 < len(table) <= MAX_ROWS:
            raise cosim.InputError(
                f"{path} has {len(table):,} rows. Give it from 1 to {MAX_ROWS:,}, below a header"
            )
        header = [name.lower() for name in table.header]
        absent = [name for name in known if name not in header]
        for column, name in enumerate(header):
            if name not in known:
                if near := difflib.get_close_matches(name, absent, n=1):
                    raise cosim.InputError(
                        f"{path} has an unknown {table.label(column)}. If it means {near[0]!r}, "
                        "rename it and use that unit; if not, remove it"
                    )
                notes.add("these columns are not read", table.header[column] or str(column + 1))
        table.find(known[0])
        notes.warn()
        return table

    def _lines(self, lines: Table, index: dict[str, int]) -> list[cosim.Branch]:
        starts, ends = (lines.text(lines.find(name)) for name in ("from_bus", "to_bus"))
        ohms = _numbers(lines, "r_ohm", required=True)
        ohms = ohms + 1j * _numbers(lines, "x_ohm", required=True, signed=True)
        siemens, length_m = 1e-6j * _numbers(lines, "b_total_us"), _numbers(lines, "length_m")
        scale = self.options.base_kv**2 * 1000
        rating_kva = np.sqrt(3) * self.options.base_kv * _numbers(lines, "rating_a")
        names, states = _words(lines, "name"), _words(lines, "open")
        branches, named = [], {""}
        for row, pair in enumerate(zip(starts, ends, strict=True)):
            if unknown := [name for name in pair if name not in index]:
                raise cosim.InputError(
                    f"{lines.place(row)}: bus {unknown[0]!r} is not in {self.options.buses}. "
                    "Correct it, or add it there"
                )
            if pair[0] == pair[1]:
                raise cosim.InputError(f"{lines.place(row)}: both ends are one bus. Correct one")
            if abs(ohms[row]) < 1e-9:
                raise cosim.InputError(
                    f"{lines.place(row)}: the line has no impedance. Give a switch 0.001 ohm"
                )
            if names[row] and names[row] in named:
                raise cosim.InputError(
                    f"{lines.place(row)}: the name {names[row]!r} is used twice. Rename one line"
                )
            if states[row].lower() not in _IS_OPEN:
                raise cosim.InputError(
                    f"{lines.place(row)}: open is {states[row]!r}. Write yes, or leave it empty"
                )
            named.add(names[row])
            branches.append(
                pi_branch(
                    [index[name] for name in pair],
                    series=scale / ohms[row],
                    shunt=scale * siemens[row],
                    length_m=length_m[row],
                    name=names[row],
                    rating_kva=rating_kva[row],
                    open=_IS_OPEN[states[row].lower()],
                )
            )
        return branches


def _words(table: Table, name: str) -> list[str]:
    """A column of text, which may be left out."""
    if name not in map(str.lower, table.header):
        return [""] * len(table)
    return list(table.text(table.find(name)))


def _numbers(table: Table, name: str, required: bool = False, signed: bool = False) -> np.ndarray:
    """A column. Unless it is required, it may be left out, and an empty cell is zero."""
    if not required and name not in map(str.lower, table.header):
        return np.zeros(len(table))
    column = table.find(name)
    numbers, cells = table.numbers(column), table.text(column)
    if not required:
        numbers[[cell in ("", "-") for cell in cells]] = 0
    for row in np.flatnonzero(np.isnan(numbers) | ((numbers < 0) & (not signed)))[:1]:
        raise cosim.InputError(
            f"{table.place(row)}, {table.label(column)}: found {cells[row]!r}. "
            f"Write a number{'' if signed else ', zero or above'}"
        )
    return numbers
