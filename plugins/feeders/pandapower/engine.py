"""What pandapower itself makes of a network: its model of buses and branches, and its solution."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import cosim

from ...messages import Notes
from .settings import MODELLED_OPTIONS, SOLVER_OPTIONS, in_service

SWITCH_OHM_PER_KV = 1e-8
"""Of an ideal switch that must be a branch. It drops about 1e-8 pu, and less would drown the
admittance of its neighbours in rounding."""
_COLLAPSED_PU = 0.1
"""A bus with no load also balances at 0 pu, and `runpp` sometimes ends there."""
_MAX_ITERATIONS = 50
_FLAGS = ("in_service", "closed")
_QUICK_START = {"numba": False, "lightsim2grid": False}


def working_copy(net: Any, slack_pu: float | None) -> Any:
    """A copy without the profiles, and with NumPy's types in place of pandas' nullable ones."""
    net = copy.copy(net)
    net.pop("profiles", None)
    net = copy.deepcopy(net)
    for name, table in _tables(net):
        for column, dtype in table.dtypes.items():
            if column in _FLAGS and table[column].isna().any():
                index = table.index[table[column].isna()][0]
                raise cosim.InputError(f"{name} {index} has no {column}. Write True or False")
            if column in _FLAGS or not isinstance(dtype, np.dtype):
                table[column] = _plain(table[column])
    if slack_pu is not None:
        net.ext_grid["vm_pu"] = net.gen["vm_pu"] = slack_pu
    return net


def _tables(net: Any) -> Iterator[tuple[str, Any]]:
    for name, table in net.items():
        if hasattr(table, "columns") and not name.startswith(("_", "res_")):
            yield name, table


def _plain(column: Any) -> np.ndarray:
    kind = column.dtype.kind
    if kind == "b" or column.name in _FLAGS:
        return column.to_numpy(bool, na_value=False)
    if kind in "iu" and not column.isna().any():
        return column.to_numpy(np.int64)
    if kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object, na_value=None)


def solved_voltages(net: Any, buses: list[int]) -> np.ndarray | None:
    """As `runpp` gives them under the network's own options, or None if it finds none."""
    import pandapower

    options = net.user_pf_options
    net.user_pf_options = {key: options[key] for key in options.keys() - SOLVER_OPTIONS}
    for start in ("auto", "flat"):  # The first divides by each branch's X.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, init=start, max_iteration=_MAX_ITERATIONS, **_QUICK_START)
            if abs(net._ppc["internal"]["V"]).min() > _COLLAPSED_PU:
                return net.res_bus.vm_pu[buses].to_numpy()
    return None


class PiSection(NamedTuple):
    rows: list[int]
    """Of its two ends, in pandapower's table of buses."""
    admittance: np.ndarray | None
    """In kVA/pu², while it is closed. None if it has none."""
    is_energised: bool


class Model:
    """pandapower's own tables of buses and branches, for the network without its power.

    The energised buses come first, and each is a conductor. Buses that closed switches join share
    a row; open line ends and the star points of transformers have rows of their own.
    """

    def __init__(self, net: Any, kept_switches: list[int], notes: Notes) -> None:
        """The `kept_switches` merge no buses, so that they can open."""
        from pandapower.pypower import idx_bus

        self.net = net = _assembled(net, kept_switches)
        bus = net._ppc["bus"]
        self._bus = bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]
        self.held_mva = bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]
        """[conductor]: what motors, wards and asymmetric elements draw."""
        self.shunt_mva = bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]

        names = net.bus.name.astype(str).str.strip()
        if net.bus.name.isna().any() or not names.is_unique or not names.all():
            names = net.bus.index.to_series().astype(str)
        self.at: dict[int, int] = {}
        """The conductor of each bus that has a supply."""
        for index in in_service(net, "bus"):
            if (row := int(net._pd2ppc_lookups["bus"][index])) < len(bus):
                self.at[index] = row
            else:
                notes.add("these buses have no supply, and are left out", names[index])
        self.nodes = cosim.Nodes(names=list(names[list(self.at)]), plus=list(self.at.values()))
        named = {row: names[index] for index, row in reversed(self.at.items())}
        self.conductors = [named.get(row, f"(internal {row})") for row in range(len(bus))]

    def slack(self) -> dict[int, complex]:
        from pandapower.pypower import idx_bus

        voltage = self._bus[:, idx_bus.VM] * np.exp(1j * np.radians(self._bus[:, idx_bus.VA]))
        rows = np.flatnonzero(self._bus[:, idx_bus.BUS_TYPE] == idx_bus.REF).tolist()
        return {row: voltage[row] for row in rows}

    def sections(self, table: str) -> list[PiSection]:
        """Those that pandapower made of a table's elements."""
        from pandapower.pypower import idx_brch
        from pandapower.pypower.makeYbus import branch_vectors

        rows = slice(*self.net._pd2ppc_lookups["branch"].get(table, (0, 0)))
        branch = self.net._ppc["branch"][rows].copy()
        impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
        is_sound = np.isfinite(impedance) & (impedance != 0)
        branch[:, idx_brch.BR_STATUS] = 1
        matrices = np.full((len(branch), 4), np.nan, complex)
        to_to, from_from, from_to, to_from = branch_vectors(branch[is_sound], is_sound.sum())
        matrices[is_sound] = np.c_[from_from, from_to, to_from, to_to] * 1000 * self.net.sn_mva
        ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).tolist()
        admittances = [y.reshape(2, 2) if np.isfinite(y).all() else None for y in matrices]
        is_energised = self.net._ppc["internal"]["branch_is"][rows].tolist()
        return [PiSection(*own) for own in zip(ends, admittances, is_energised, strict=True)]


def _assembled(net: Any, kept_switches: list[int]) -> Any:
    """A copy on which `runpp` has built its tables. With no tolerance to meet, it cannot fail to
    converge."""
    import pandapower

    net = copy.deepcopy(net)
    for table in (net.load, net.sgen, net.storage):
        table[["p_mw", "q_mvar"]] = 0.0
    switch, options = net.switch, net.user_pf_options
    is_ideal = switch.index.isin(kept_switches) & (switch.et == "b") & (switch.z_ohm <= 0)
    ideal_ohm = SWITCH_OHM_PER_KV * switch.bus.map(net.bus.vn_kv)
    switch["z_ohm"] = np.where(is_ideal, ideal_ohm, switch.z_ohm)
    net.user_pf_options = {key: options[key] for key in options.keys() & MODELLED_OPTIONS}
    with warnings.catch_warnings(action="ignore"):
        pandapower.runpp(net, init="flat", tolerance_mva=np.inf, **_QUICK_START)
    return net
