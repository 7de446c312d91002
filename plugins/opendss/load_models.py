"""OpenDSS's load models, in the fields of `cosim.Loads`."""

from enum import IntEnum
from typing import Any

import numpy as np

from ..messages import Notes
from ..reading import Fields


class Model(IntEnum):
    """By OpenDSS's own numbers."""

    POWER = 1
    IMPEDANCE = 2
    QUADRATIC_Q = 3
    EXPONENTIAL = 4
    CURRENT = 5
    FIXED_Q = 6
    FIXED_REACTANCE = 7
    ZIP = 8


CONSTANT_POWER: Fields = {
    "p_exponent": 0.0,
    "q_exponent": 0.0,
    "edge_exponent": 0.0,
    "v_min_pu": 0.0,
    "v_max_pu": np.inf,
    "fixed": False,
}
_IMPEDANCE: Fields = {"p_exponent": 2, "q_exponent": 2, "v_min_pu": 0.0, "v_max_pu": np.inf}
_CURRENT: Fields = {"p_exponent": 1, "q_exponent": 1, "edge_exponent": 1}


def load_parts(load: Any, notes: Notes) -> list[tuple[str, float, float, Fields]]:
    """An OpenDSS load model as a sum: (name's ending, share of P, share of Q, fields of Loads)."""
    model, name = int(load.Model), f"Load.{load.Name}"
    if model == Model.ZIP:
        zp, ip, pp, zq, iq, pq, cutoff = load.ZIPV
        if cutoff > 0:
            notes.add("the ZIP cut-off voltage is not modelled for", name)
        parts = [(".z", zp, zq, _IMPEDANCE), (".i", ip, iq, _CURRENT), (".p", pp, pq, {})]
        return [part for part in parts if part[1] or part[2]]
    if model in (Model.FIXED_Q, Model.FIXED_REACTANCE):
        notes.add("load models 6 and 7 are exact only between vminpu and vmaxpu", name)
        q_fields = _IMPEDANCE if model == Model.FIXED_REACTANCE else {}
        return [(".p", 1, 0, {}), (".q", 0, 1, q_fields | {"fixed": True})]
    fields: dict[int, Fields] = {
        Model.POWER: {},
        Model.IMPEDANCE: _IMPEDANCE,
        Model.QUADRATIC_Q: {"q_exponent": 2},
        Model.EXPONENTIAL: {"p_exponent": load.CVRwatts, "q_exponent": load.CVRvars},
        Model.CURRENT: _CURRENT,
    }
    return [("", 1, 1, fields[model])]
