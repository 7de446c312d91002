"""OpenDSS's load models, in the fields of `cosim.Loads`."""

from typing import Any

import numpy as np

from ..reading import Notes

Row = dict[str, Any]

CONSTANT_POWER: Row = {
    "p_exponent": 0.0,
    "q_exponent": 0.0,
    "edge_exponent": 0.0,
    "v_min_pu": 0.0,
    "v_max_pu": np.inf,
    "fixed": False,
}
_IMPEDANCE: Row = {"p_exponent": 2, "q_exponent": 2, "v_min_pu": 0.0, "v_max_pu": np.inf}
_CURRENT: Row = {"p_exponent": 1, "q_exponent": 1, "edge_exponent": 1}


def load_parts(load: Any, notes: Notes) -> list[tuple[str, float, float, Row]]:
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
