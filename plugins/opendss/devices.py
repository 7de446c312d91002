"""The loads, generators and PV systems of the circuit that the engine has solved."""

from typing import Any

import numpy as np

import cosim

from ..reading import Notes, columns
from .engine import elements, value
from .network import GROUND, Network

Row = dict[str, Any]

_CONSTANT_POWER: Row = {
    "p_exponent": 0.0,
    "q_exponent": 0.0,
    "edge_exponent": 0.0,
    "v_min_pu": 0.0,
    "v_max_pu": np.inf,
    "fixed": False,
}
_IMPEDANCE: Row = {"p_exponent": 2, "q_exponent": 2, "v_min_pu": 0.0, "v_max_pu": np.inf}
_CURRENT: Row = {"p_exponent": 1, "q_exponent": 1, "edge_exponent": 1}


def _phases(element: Any, network: Network, notes: Notes) -> list[Row]:
    """The connection of each energised phase of a load or generator."""
    ends, count = network.ends(element), element.NumPhases
    delta = value(element, "conn").lower() == "delta"
    kv = float(value(element, "kv")) / (np.sqrt(3) if count in (2, 3) and not delta else 1)
    name = element.Name.lower().partition(".")[2]
    rows = []
    for k in range(count):
        plus, minus = ends[k], ends[(k + 1) % len(ends) if delta else count]
        if not plus:
            plus, minus = minus, plus
        if plus == minus or element.IsOpen(1, k + 1) or {plus, minus} - {""} - network.index.keys():
            notes.add("these have a phase with no supply, which is left out", element.Name)
            continue
        rows.append(
            {
                "names": name if count == 1 else f"{name}.{k + 1}",
                "plus": network.index[plus],
                "minus": network.index[minus] if minus else GROUND,
                "rated_pu": kv / network.base_kv[network.index[plus]],
            }
        )
    if any(value(element, shape) for shape in ("yearly", "daily", "duty")):
        notes.add("the scenario's profiles replace the load shapes of", element.Name)
    return rows


def _output_kva(element: Any) -> complex:
    """What the element delivers on each phase, in the engine's solution."""
    return -element.Powers.view(complex).sum() / element.NumPhases


def _load_parts(load: Any, notes: Notes) -> list[tuple[str, float, float, Row]]:
    """An OpenDSS load model as a sum: (name's ending, share of P, share of Q, fields of Loads)."""
    model, name = int(load.Model), f"Load.{load.Name}"
    if model == 8:
        zp, ip, pp, zq, iq, pq, cutoff = load.ZIPV
        if cutoff > 0:
            notes.add("the ZIP cut-off voltage is not modelled for", name)
        parts = [(".z", zp, zq, _IMPEDANCE), (".i", ip, iq, _CURRENT), (".p", pp, pq, {})]
        return [part for part in parts if part[1] or part[2]]
    if model in (6, 7):
        notes.add("load models 6 and 7 are exact only between vminpu and vmaxpu", name)
        return [(".p", 1, 0, {}), (".q", 0, 1, {**(_IMPEDANCE if model == 7 else {}), "fixed": 1})]
    cvr = {"p_exponent": load.CVRwatts, "q_exponent": load.CVRvars}
    fields: dict[int, Row] = {1: {}, 2: _IMPEDANCE, 3: {"q_exponent": 2}, 4: cvr, 5: _CURRENT}
    return [("", 1, 1, fields[model])]


def read_loads(engine: Any, network: Network, notes: Notes) -> cosim.Loads:
    rows, load = [], engine.ActiveCircuit.Loads
    for element in elements(engine, "load"):
        load.Name = element.Name.partition(".")[2]
        status = value(element, "status").lower()
        scale = engine.ActiveCircuit.Solution.LoadMult if status == "variable" else 1.0
        common = {"v_min_pu": load.Vminpu, "v_max_pu": load.Vmaxpu, "fixed": status == "fixed"}
        if float(value(element, "vlowpu")) != 0.5:
            notes.add("vlowpu is taken as 0.5 for", element.Name)
        if load.Rneut >= 0 and not load.IsDelta and network.ends(element)[-1]:
            notes.add("the neutral impedance (rneut) is not modelled for", element.Name)
        phases = _phases(element, network, notes)
        for ending, p_share, q_share, fields in _load_parts(load, notes):
            row = _CONSTANT_POWER | common | fields
            share = (1.0 if row["fixed"] else scale) / element.NumPhases
            row |= {"p_kw": load.kW * p_share * share, "q_kvar": load.kvar * q_share * share}
            rows += [row | phase | {"names": phase["names"] + ending} for phase in phases]
    for kind in ("generator", "storage"):
        for element in elements(engine, kind):
            notes.add("these are held at their solved power, and not controlled", element.Name)
            kva = _output_kva(element)
            row = _CONSTANT_POWER | {"p_kw": -kva.real, "q_kvar": -kva.imag, "fixed": True}
            for phase in _phases(element, network, notes):
                rows.append(row | phase | {"names": f"{kind}.{phase['names']}"})
    return cosim.Loads(**columns(rows))


def read_inverters(
    engine: Any, network: Network, notes: Notes
) -> tuple[cosim.Inverters, np.ndarray]:
    """The PV systems, and the complex power of each phase in the engine's solution."""
    rows, output = [], []
    for element in elements(engine, "pvsystem"):
        kva = float(value(element, "kva"))
        if float(value(element, "pmpp")) != kva:
            notes.add("the solar profile multiplies the kVA, not the Pmpp, of", element.Name)
        for phase in _phases(element, network, notes):
            del phase["rated_pu"]
            rows.append(phase | {"rating_kva": kva / element.NumPhases})
            output.append(_output_kva(element))
    return cosim.Inverters(**columns(rows)), np.array(output, dtype=complex)
