"""A balanced feeder as two plain tables: its lines and its buses."""

import warnings
from collections import Counter
from typing import Any, Literal

import numpy as np
import pydantic

import cosim

from ..messages import listed
from ..reading import has_suffix, word_set
from ..tabular.table import Table
from .balanced import pi_branch, shunt_branches
from .plain_columns import BUS_COLUMNS, LINE_COLUMNS, numbers, read_columns, words

MAX_ROWS = 200_000
_OPEN = word_set("yes y true 1 1.0 x open ja wahr oui vrai")
_CLOSED = word_set("no n false 0 0.0 - closed nein falsch non faux") | {""}
_LEAST_OHM = 1e-9
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".zip")
_PACKED = (".gz", ".bz2", ".xz")
HIGHEST_USUAL_KV = 200
"""From here on, base_kv is more likely a street's voltage in volts."""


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
        encoding: str | None = None
        """The code page, needed only for names outside ASCII in a file that is not Unicode."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        unpacked = source.with_suffix("") if has_suffix(source, *_PACKED) else source
        return has_suffix(unpacked, *_SUFFIXES)

    def read(self) -> cosim.Feeder:
        buses, lines = self._tables()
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
        p_kw, q_kvar = (numbers(buses, name, signed=True) for name in ("load_kw", "load_kvar"))
        pv_kva = numbers(buses, "pv_kva")
        loaded, with_pv = np.flatnonzero(abs(p_kw) + abs(q_kvar)), np.flatnonzero(pv_kva)
        capacitors = shunt_branches(1j * numbers(buses, "capacitor_kvar", signed=True))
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

    def _tables(self) -> tuple[Table, Table]:
        """Those of the buses and the lines. Where names begin with #, such rows are data."""
        options, paths = self.options, (self.options.buses, self.context.source)

        def read(marked: list[str]) -> list[Table]:
            return [
                read_columns(path, known, marked, options.encoding, options.decimal)
                for path, known in zip(paths, (BUS_COLUMNS, LINE_COLUMNS), strict=True)
            ]

        with warnings.catch_warnings(record=True, action="always") as given:
            buses, lines = read([])
        names = [*words(buses, "bus"), *words(lines, "from_bus"), *words(lines, "to_bus")]
        if marked := [name for name in (*names, options.slack_bus) if name.startswith("#")]:
            buses, lines = read(marked)
        else:
            for warning in given or ():
                warnings.warn(warning.message, stacklevel=2)
        for table in (buses, lines):
            if not 0 < len(table) <= MAX_ROWS:
                raise cosim.InputError(
                    f"{table.path} has {len(table):,} rows. Give it from 1 to {MAX_ROWS:,}, "
                    "below a header"
                )
        return buses, lines

    def _lines(self, lines: Table, index: dict[str, int]) -> list[cosim.Branch]:
        starts, ends = (lines.text(lines.find(name)) for name in ("from_bus", "to_bus"))
        ohms = numbers(lines, "r_ohm", required=True)
        ohms = ohms + 1j * numbers(lines, "x_ohm", required=True, signed=True)
        siemens, length_m = 1e-6j * numbers(lines, "b_total_us"), numbers(lines, "length_m")
        if (kv := self.options.base_kv) >= HIGHEST_USUAL_KV:
            message = f"feeder.base_kv is {kv:g} kV. If you mean volts, write {kv / 1000:g}"
            warnings.warn(message, stacklevel=2)
        kva_per_siemens = kv**2 * 1000
        rating_kva = np.sqrt(3) * kv * numbers(lines, "rating_a")
        names, states, branches = _distinct_names(lines), words(lines, "open"), []
        for row, pair in enumerate(zip(starts, ends, strict=True)):
            if unknown := [name for name in pair if name not in index]:
                raise cosim.InputError(
                    f"{lines.place(row)}: bus {unknown[0]!r} is not in {self.options.buses}. "
                    "Correct it, or add it there"
                )
            if pair[0] == pair[1]:
                raise cosim.InputError(f"{lines.place(row)}: both ends are one bus. Correct one")
            if abs(ohms[row]) < _LEAST_OHM:
                raise cosim.InputError(
                    f"{lines.place(row)}: the line has no impedance. Give a switch 0.001 ohm"
                )
            if states[row].lower() not in _OPEN | _CLOSED:
                raise cosim.InputError(
                    f"{lines.place(row)}: open is {states[row]!r}. Write yes, or leave it empty"
                )
            branches.append(
                pi_branch(
                    [index[name] for name in pair],
                    series=kva_per_siemens / ohms[row],
                    shunt=kva_per_siemens * siemens[row],
                    length_m=length_m[row],
                    name=names[row],
                    rating_kva=rating_kva[row],
                    open=states[row].lower() in _OPEN,
                )
            )
        return branches


def _distinct_names(lines: Table) -> list[str]:
    """Without those that several lines share, as they would the name of a type of cable."""
    names = words(lines, "name")
    if shared := {name: None for name, count in Counter(names).items() if name and count > 1}:
        warnings.warn(
            f"{lines.path}: several lines have the name {listed(shared)}, so these go by "
            "their buses. To use a name, give it to one line alone",
            stacklevel=2,
        )
    return ["" if name in shared else name for name in names]
