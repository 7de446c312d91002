"""pandapower networks. pandapower turns its lines, transformers and switches into π sections."""

import copy
import importlib.util
from pathlib import Path
from typing import Any, Literal

import numpy as np

import cosim

from ..reading import Notes, columns, has_suffix, listed
from .balanced import shunt_branches
from .pandapower_json import load_network

_REFUSED = "gen xward dcline svc tcsc ssc vsc vsc_stacked vsc_bipolar line_dc"
_HELD = "storage motor ward asymmetric_load asymmetric_sgen"


def _in_service(net: Any, table: str) -> Any:
    """The index of a table's rows that take part."""
    if table not in net or not len(net[table]):
        return []
    return net[table].index[net[table].in_service.astype(bool)]


def _load(name: str, at: int, mva: complex, exponent: int = 0, fixed: bool = False) -> dict:
    powers = {"p_kw": 1000 * mva.real, "q_kvar": 1000 * mva.imag}
    exponents = {"p_exponent": exponent, "q_exponent": exponent}
    return {"names": name, "plus": at, "fixed": fixed, **powers, **exponents}


class PandapowerReader(cosim.FeederReader):
    """A balanced pandapower network: a file from `pandapower.to_json`, or the object itself."""

    class Options(cosim.Options):
        sgens: Literal["inverters", "fixed"] = "inverters"
        """Whether static generators become controlled inverters, or keep their P and Q."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".json") or type(source).__name__ == "pandapowerNet"

    def read(self) -> cosim.Feeder:
        if importlib.util.find_spec("pandapower") is None:
            raise cosim.InputError(
                'this needs the pandapower extra. Run: pip install "gridcosim[pandapower]"'
            )
        source = self.context.source
        net = load_network(source) if isinstance(source, Path) else source
        label = source if isinstance(source, Path) else "the pandapower network"
        self._notes = Notes(label)
        try:
            feeder = self._feeder(net)
        except cosim.InputError as error:
            raise cosim.InputError(f"{label}: {error}") from None
        except Exception as error:  # pandapower does not check its tables, and fails in many ways.
            raise cosim.InputError(
                f"{label}: pandapower cannot solve it ({error!r:.200}). "
                "Make pandapower.runpp work on it first"
            ) from error
        self._notes.warn()
        return feeder

    def _feeder(self, net: Any) -> cosim.Feeder:
        from pandapower.pypower import idx_bus

        self._check(net)
        solved = self._solved_without_load(net)
        # pandapower's own bus table has the energised buses first. Buses that closed switches join
        # share a row; open line ends and the star points of transformers have rows of their own.
        bus = solved._ppc["bus"]
        bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]
        names = net.bus.name.astype(str).str.strip()
        if net.bus.name.isna().any() or not names.is_unique or not names.all():
            names = net.bus.index.to_series().astype(str)
        self._at, row_of = {}, solved._pd2ppc_lookups["bus"]
        for index in _in_service(net, "bus"):
            if row_of[index] < len(bus):
                self._at[index] = int(row_of[index])
            else:
                self._notes.add("these buses have no supply, and are left out", names[index])
        named = {row: names[index] for index, row in reversed(self._at.items())}
        conductors = [named.get(row, f"(internal {row})") for row in range(len(bus))]

        held = bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]
        loads = self._loads(net)
        loads += [_load(f"at {conductors[i]}", i, s, fixed=True) for i, s in enumerate(held) if s]
        ders = []
        for index, sgen in self._supplied(net, "sgen"):
            name, at = f"sgen {index}", self._at[sgen.bus]
            if self.options.sgens == "fixed":
                mva = complex(sgen.p_mw, sgen.q_mvar) * sgen.scaling
                loads.append(_load(name, at, -mva, fixed=True))
            elif kva := self._rating_kva(name, sgen):
                ders.append({"names": name, "plus": at, "rating_kva": kva})
        voltage = bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA]))
        slack = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF).tolist()
        shunts = shunt_branches(1000 * (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]))
        return cosim.Feeder.build(
            conductors=conductors,
            branches=_branches(solved) + shunts,
            slack={row: voltage[row] for row in slack},
            nodes=cosim.Nodes(names=list(names[list(self._at)]), plus=list(self._at.values())),
            loads=cosim.Loads(**columns(loads)),
            ders=cosim.Inverters(**columns(ders)),
        )

    def _check(self, net: Any) -> None:
        slack_gens = [index for index in _in_service(net, "gen") if net.gen.slack[index]]
        refused = [
            f"{table} {index}"
            for table in _REFUSED.split()
            for index in _in_service(net, table)
            if table != "gen" or index not in slack_gens
        ]
        if refused:
            raise cosim.InputError(
                f"voltage-controlled and DC elements are not modelled: {listed(refused)}. "
                "Replace them by static generators, or take them out of service"
            )
        if not len(_in_service(net, "ext_grid")) and not slack_gens:
            raise cosim.InputError("there is no slack bus. Add an ext_grid at the head")
        for table in _HELD.split():
            for index in _in_service(net, table):
                self._notes.add("these are held at their power, balanced", f"{table} {index}")
        for index in _in_service(net, "controller"):
            self._notes.add("these do not act", f"controller {index}")

    def _solved_without_load(self, net: Any) -> Any:
        import pandapower

        solved = copy.deepcopy(net)
        for table in (solved.load, solved.sgen):
            table[["p_mw", "q_mvar"]] = 0.0
        if self.context.slack_pu is not None:
            solved.ext_grid["vm_pu"] = solved.gen["vm_pu"] = self.context.slack_pu
        pandapower.runpp(solved, numba=False, lightsim2grid=False, max_iteration=50)
        return solved

    def _supplied(self, net: Any, table: str) -> list[tuple[Any, Any]]:
        rows = net[table].loc[_in_service(net, table)].itertuples()
        return [(row.Index, row) for row in rows if row.bus in self._at]

    def _loads(self, net: Any) -> list[dict]:
        """A voltage-dependent load becomes up to three: constant power, current and impedance."""
        rows = []
        for index, load in self._supplied(net, "load"):
            z = np.array([load.const_z_p_percent, load.const_z_q_percent]) / 100
            i = np.array([load.const_i_p_percent, load.const_i_q_percent]) / 100
            for exponent, (ending, share) in enumerate((("", 1 - z - i), (".i", i), (".z", z))):
                if share.any():
                    mva = complex(*share * [load.p_mw, load.q_mvar] * load.scaling)
                    rows.append(_load(f"load {index}{ending}", self._at[load.bus], mva, exponent))
        return rows

    def _rating_kva(self, name: str, sgen: Any) -> float:
        if isinstance(sgen.type, str) and sgen.type.lower() not in ("", "pv", "wye", "delta"):
            self._notes.add("these are not marked PV, but follow the solar profile", name)
        if sgen.sn_mva > 0:
            return 1000 * sgen.sn_mva
        if sgen.p_mw > 0:
            self._notes.add("these have no sn_mva, so p_mw is their rating", name)
            return 1000 * sgen.p_mw
        self._notes.add("these have neither sn_mva nor p_mw above zero, and are left out", name)
        return 0.0


def _branches(solved: Any) -> list[cosim.Branch]:
    from pandapower.pypower import idx_brch
    from pandapower.pypower.makeYbus import branch_vectors

    table = solved._ppc["branch"]
    length_m = np.zeros(len(table))
    length_m[slice(*solved._pd2ppc_lookups["branch"].get("line", (0, 0)))] = (
        1000 * solved.line.length_km
    )
    live = solved._ppc["internal"]["branch_is"]
    table, length_m = table[live], length_m[live]
    to_to, from_from, from_to, to_from = branch_vectors(table, len(table))
    matrices = np.c_[from_from, from_to, to_from, to_to].reshape(-1, 2, 2) * 1000 * solved.sn_mva
    ends = table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).tolist()
    return [cosim.Branch(*branch) for branch in zip(ends, matrices, length_m, strict=True)]
