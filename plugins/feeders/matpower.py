"""MATPOWER case files, format version 2."""

from collections import Counter
from typing import Any

import numpy as np

import cosim

from ..messages import Notes
from ..reading import Fields, columns, has_suffix
from .balanced import pi_branch, shunt_branches
from .matpower_script import Case

_BUS_TYPES = _LOAD, _VOLTAGE_CONTROLLED, _REFERENCE, _ISOLATED = 1, 2, 3, 4
# The leading columns of each table. Those marked _, and all later ones, do not enter MATPOWER's own
# power flow under its default options: they are areas, base voltages, and limits for its OPF.
_COLUMNS = {
    "bus": "bus type pd qd gs bs _ vm va",
    "gen": "bus pg qg _ _ vg _ status",
    "branch": "start end r x b rate_a _ _ ratio angle status",
}
UNLIMITED_MVA = 9900.0
"""Converters write this much or more where the original has no rating."""
_DESCRIPTIVE = ("version", "gencost", "areas", "bus_name", "gentype", "genfuel")


def _rows(case: Case, table: str) -> list[Fields]:
    names, values = _COLUMNS[table].split(), case.fields[table]
    rows = []
    for number, cells in enumerate(values.tolist() if values.size else ()):
        place = case.place(table, number)
        if len(cells) < len(names):
            raise cosim.InputError(f"{place}: too few columns. Give at least {len(names)}")
        row = {name: cell for name, cell in zip(names, cells, strict=False) if name != "_"}
        if row.get("rate_a") == np.inf:
            row["rate_a"] = 0.0
        if bad := [name for name, cell in row.items() if not np.isfinite(cell)]:
            raise cosim.InputError(f"{place}: {bad[0]} is not finite. Write a number")
        for name in row.keys() & {"bus", "start", "end"}:
            row[name] = f"{row[name]:.15g}"
        rows.append(row | {"place": place})
    return rows


class MatpowerReader(cosim.FeederReader):
    """A MATPOWER .m case, read without running it."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".m")

    def read(self) -> cosim.Feeder:
        case, notes = Case(self.context.source), Notes(self.context.source)
        self.files_read = [case.path]
        if missing := [name for name in ("baseMVA", *_COLUMNS) if name not in case.fields]:
            raise cosim.InputError(f"{case.path} sets no mpc.{missing[0]}. Name a version 2 case")
        if not 0 < case.fields["baseMVA"] < np.inf:
            raise cosim.InputError(f"{case.path}: baseMVA is not above zero. Correct it")
        for name in case.unread:
            if name not in _DESCRIPTIVE:
                notes.add("these fields are not modelled", name)
        self._buses: dict[str, Fields] = {}
        for bus in _rows(case, "bus"):
            if bus["bus"] in self._buses:
                raise cosim.InputError(f"{bus['place']}: bus {bus['bus']} is repeated. Renumber it")
            if bus["type"] not in _BUS_TYPES:
                raise cosim.InputError(f"{bus['place']}: unknown bus type. Write 1, 2, 3 or 4")
            if bus["type"] == _ISOLATED:
                notes.add("these buses are of type 4, isolated, and are left out", bus["bus"])
            self._buses[bus["bus"]] = bus
        live = [bus for bus in self._buses.values() if bus["type"] != _ISOLATED]
        self._index = {bus["bus"]: i for i, bus in enumerate(live)}

        loads = [self._load(b["bus"], b, b["pd"], b["qd"]) for b in live if b["pd"] or b["qd"]]
        loads += self._generators(case, notes)
        shunts = shunt_branches(1000 * np.array([complex(bus["gs"], bus["bs"]) for bus in live]))
        feeder = cosim.Feeder.build(
            conductors=list(self._index),
            branches=self._branches(case, notes) + shunts,
            slack=self._slack(live, notes),
            loads=cosim.Loads(**columns(loads)),
        )
        notes.warn()
        return feeder

    def _slack(self, live: list[Fields], notes: Notes) -> dict[int, complex]:
        """A reference bus needs a generator in service, as in MATPOWER, unless none has one."""
        references, slack = [bus for bus in live if bus["type"] == _REFERENCE], {}
        is_any_fed = any("vg" in bus for bus in references)
        for bus in references:
            if "vg" not in bus:
                fate = "are load buses" if is_any_fed else "are held at their Vm"
                notes.add(
                    f"these reference buses have no generator in service, and {fate}", bus["bus"]
                )
                if is_any_fed:
                    continue
            magnitude = self.context.slack_pu or bus["vg" if "vg" in bus else "vm"]
            if not magnitude > 0:
                raise cosim.InputError(f"{bus['place']}: the slack has no voltage. Set slack_pu")
            slack[self._index[bus["bus"]]] = magnitude * np.exp(1j * np.radians(bus["va"]))
        return slack

    def _is_at_live_buses(self, row: Fields, *ends: str) -> bool:
        for end in ends:
            if row[end] not in self._buses:
                raise cosim.InputError(f"{row['place']}: there is no bus {row[end]}. Correct it")
        return all(row[end] in self._index for end in ends)

    def _load(self, name: str, row: Fields, mw: float, mvar: float, fixed: bool = False) -> Fields:
        at = self._index[row["bus"]]
        return {"names": name, "plus": at, "p_kw": 1000 * mw, "q_kvar": 1000 * mvar, "fixed": fixed}

    def _generators(self, case: Case, notes: Notes) -> list[Fields]:
        """A generator sets the voltage of a reference bus, and is a negative load at a PQ bus."""
        loads = []
        for number, gen in enumerate(_rows(case, "gen"), 1):
            if not (self._is_at_live_buses(gen, "bus") and gen["status"] > 0):
                continue
            bus = self._buses[gen["bus"]]
            if bus["type"] == _VOLTAGE_CONTROLLED:
                raise cosim.InputError(
                    f"{gen['place']}: the generator at bus {gen['bus']} controls its voltage, "
                    "which is not modelled. Make the bus type 1, to hold it at its Pg and Qg"
                )
            if bus["type"] == _REFERENCE:
                bus["vg"] = gen["vg"]
            else:
                notes.add("generators are held at their Pg and Qg at these buses", gen["bus"])
                loads.append(self._load(f"gen {number}", gen, -gen["pg"], -gen["qg"], fixed=True))
        return loads

    def _branches(self, case: Case, notes: Notes) -> list[cosim.Branch]:
        """Each is named by its buses, either way round, and as in "branch 7" by its row."""
        base_kva, branches = 1000 * float(case.fields["baseMVA"]), []
        rows = _rows(case, "branch")
        pairs = Counter(frozenset((row["start"], row["end"])) for row in rows)
        for number, row in enumerate(rows, 1):
            if not self._is_at_live_buses(row, "start", "end"):
                continue
            start, end, is_open = row["start"], row["end"], row["status"] <= 0
            if not (impedance := complex(row["r"], row["x"])):
                if not is_open:
                    raise cosim.InputError(f"{row['place']}: r and x are both zero. Make one small")
                notes.add(
                    "these open branches have no impedance, and are left out", f"{start}-{end}"
                )
                continue
            aliases = [f"branch {number}"]
            if pairs[frozenset((start, end))] == 1:
                aliases.append(f"{end}-{start}")
            branch = pi_branch(
                [self._index[start], self._index[end]],
                base_kva / impedance,
                1j * base_kva * row["b"],
                (row["ratio"] or 1) * np.exp(1j * np.radians(row["angle"])),
                aliases=aliases,
                rating_kva=1000 * max(row["rate_a"], 0),
                rating_is_default=row["rate_a"] >= UNLIMITED_MVA,
                open=is_open,
            )
            branches.append(branch)
        return branches
