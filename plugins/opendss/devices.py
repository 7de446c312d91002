"""The loads, generators, storage and PV systems of the circuit that the engine has solved."""

from collections import Counter
from itertools import count
from typing import Any

import numpy as np

import cosim

from ..messages import Notes
from ..reading import Fields, Term, columns
from .engine import GROUND, element_named, elements, given, number, value
from .load_models import CONSTANT_POWER, Model, load_parts
from .names import kind_of, short_name
from .network import Network, phase_pairs
from .shapes import Shapes


def output_kva(element: Any) -> complex:
    """What the element delivers on each phase, in the engine's solution."""
    return -element.Powers.view(complex).sum() / element.NumPhases


class Devices:
    """Each element is a unit, with an entry for each phase and each part of its model."""

    def __init__(self, engine: Any, network: Network, shapes: Shapes, notes: Notes) -> None:
        self._engine, self._network, self._shapes, self._notes = engine, network, shapes, notes
        units = [self._load(element) for element in elements(engine, "load")]
        units += [self._generator(element) for element in elements(engine, "generator")]
        units += [self._storage(element) for element in elements(engine, "storage")]
        self._loads = _told_apart(units)
        self._ders = _told_apart([self._pv(element) for element in elements(engine, "pvsystem")])
        self.loads = _table(cosim.Loads, self._loads)
        self.ders = _table(cosim.Inverters, self._ders)
        self.storage = _table(cosim.Storage, [own for own in self._loads if "soc" in own])
        self.der_elements = [row["element"] for row in self._ders]

    def own_series(self, slack_pu: Term | None) -> cosim.OwnSeries:
        def by_name(rows: list[Fields], key: str) -> dict[str, Any]:
            return {row["names"]: row[key] for row in rows if key in row}

        return cosim.OwnSeries(
            shapes=self._shapes.used,
            load_p_kw=by_name(self._loads, "p_term"),
            load_q_kvar=by_name(self._loads, "q_term"),
            p_available_kw=by_name(self._ders, "p_term"),
            slack_pu=slack_pu,
            p_max_kw=by_name(self._ders, "p_max_kw"),
            solar_notes=self._notes.solar,
            load_names=by_name(self._loads, "called"),
            inverter_names=by_name(self._ders, "called"),
        )

    def _phases(self, element: Any, prefix: str = "", is_impedance: bool = False) -> list[Fields]:
        """The name and connection of each energised phase."""
        network, phases, full_name = self._network, element.NumPhases, element.Name.lower()
        pairs, name = phase_pairs(element, network.ends(element)), short_name(full_name)
        is_star = phases in (2, 3) and value(element, "conn").lower() != "delta"
        kv = number(element, "kv") / (np.sqrt(3) if is_star else 1)
        to_earth = [plus for plus, minus in pairs if plus in network.index and not minus]
        if len(set(to_earth)) == 3 and not is_impedance and not network.is_earthed(to_earth[0]):
            self._notes.add("no current can return by earth, so these are in delta", element.Name)
            pairs, kv = list(zip(to_earth, np.roll(to_earth, -1), strict=True)), kv * np.sqrt(3)
        rows = []
        for k, (plus, minus) in enumerate(map(network.oriented, pairs), 1):
            is_live = all(end in network.index for end in (plus, minus) if end)
            if plus == minus or element.IsOpen(1, k) or not is_live:
                self._notes.add(
                    "these have a phase with no supply, which is left out", element.Name
                )
                continue
            at = network.index[plus]
            ending = f".{k}" if phases > 1 else ""
            row: Fields = {"names": prefix + name + ending, "element": full_name}
            row |= {"plus": at, "minus": network.index.get(minus, GROUND)}
            row |= {"rated_pu": kv / network.base_kv[at], "called": (prefix + name, full_name)}
            rows.append(row)
        return rows

    def _load(self, element: Any) -> list[Fields]:
        load, notes = self._engine.ActiveCircuit.Loads, self._notes
        load.Name = short_name(element.Name)
        status, phases = value(element, "status").lower(), element.NumPhases
        multiplier = self._engine.ActiveCircuit.Solution.LoadMult
        common = {"v_min_pu": load.Vminpu, "v_max_pu": load.Vmaxpu, "fixed": status == "fixed"}
        if load.Rneut >= 0 and not load.IsDelta and self._network.ends(element)[-1]:
            notes.add("the neutral impedance (rneut) is not modelled for", element.Name)
        connections = self._phases(element, is_impedance=load.Model == Model.IMPEDANCE)
        kw, kvar, parts = load.kW, load.kvar, load_parts(load, notes)
        scale = multiplier if status == "variable" else 1.0
        scale_in_time = multiplier if self._shapes.mode == "yearly" and status != "fixed" else scale
        shape = self._shapes.name_for(element) if status != "fixed" else ""
        p_term, q_term = self._terms(element, shape, kw * scale_in_time, kvar * scale_in_time)
        rows = []
        for ending, p_share, q_share, fields in parts:
            row = CONSTANT_POWER | common | fields
            share = (1.0 if row["fixed"] else scale) / phases
            row |= {"p_kw": kw * p_share * share, "q_kvar": kvar * q_share * share}
            if not row["fixed"]:
                row |= _shared(p_term, q_term, p_share / phases, q_share / phases)
            rows += [row | own | {"names": own["names"] + ending} for own in connections]
        return rows

    def _terms(self, element: Any, shape: str, kw: float, kvar: float) -> tuple[Term, Term]:
        """A whole load's or generator's P and Q over time."""
        if not shape:
            return (kw, None), (kvar, None)
        name = element.Name
        p_key, q_key = self._shapes.multipliers(shape)
        if not self._shapes.is_actual(shape):
            return (kw, p_key), (kvar, q_key)
        element = element_named(self._engine, name)
        pf = number(element, "pf") if name.startswith("Load") and "pf" in given(self._engine) else 1
        return (1.0, p_key), self._shapes.actual_q(shape, _kvar_per_kw(pf))

    def _held(self, element: Any) -> list[Fields]:
        """A generator or storage, as a load of its solved power."""
        kva, prefix = output_kva(element), f"{kind_of(element.Name)}."
        row = CONSTANT_POWER | {"p_kw": -kva.real, "q_kvar": -kva.imag, "fixed": True}
        return [row | own for own in self._phases(element, prefix)]

    def _generator(self, element: Any) -> list[Fields]:
        self._notes.add("these are held at their solved power, and not controlled", element.Name)
        rows, share = self._held(element), -1 / element.NumPhases
        if (shape := self._shapes.name_for(element)) and value(element, "status") != "Fixed":
            scale = self._engine.ActiveCircuit.Solution.GenMult
            kw, kvar = (scale * number(element, key) for key in ("kw", "kvar"))
            terms = _shared(*self._terms(element, shape, kw, kvar), share, share)
            return [row | terms for row in rows]
        return rows

    def _storage(self, element: Any) -> list[Fields]:
        rows, phases, name = self._held(element), element.NumPhases, element.Name
        kw, capacity_kwh = number(element, "kwrated"), number(element, "kwhrated")
        round_trip = number(element, "%effcharge") * number(element, "%effdischarge") / 100**2
        battery: Fields = {
            "rating_kva": min(kw, number(element, "kva")) / phases,
            "capacity_kwh": capacity_kwh / phases,
            "soc": number(element, "%stored") / 100,
            "soc_min": number(element, "%reserve") / 100,
            "efficiency": np.sqrt(round_trip),
        }
        shape, dispatch = self._shapes.name_for(element), value(element, "dispmode")
        if shape and dispatch == "Follow":
            self._notes.add("these follow their shape whatever their charge, without losses", name)
            kvar = kw * _kvar_per_kw(number(element, "pf"))
            key = self._shapes.multipliers(shape)[0]
            battery |= _shared((kw, key), (kvar, key), -1 / phases, -1 / phases)
        elif shape:
            self._notes.add("storage follows its shape only with dispmode=follow", name)
        return [row | battery for row in rows]

    def _pv(self, element: Any) -> list[Fields]:
        rows, phases, name = self._phases(element), element.NumPhases, element.Name
        has_shape = self._shapes.name_for(element) or self._shapes.name_for(element, "t")
        is_limited = number(element, "%pmpp") < 100
        power = self._shapes.pv_power(element)
        if power.pmpp_kw != power.kva:
            self._notes.add_solar("the sun multiplies the kVA, and not the Pmpp, of", name)
        row: Fields = {"rating_kva": power.kva / phases}
        if has_shape:
            row["p_term"] = 1 / phases, self._shapes.add(name, power)
        else:
            row["p_term"] = power(np.zeros(1)).item() / phases, None
        if is_limited:
            row["p_max_kw"] = power.limit_kw / phases
        return [row | own for own in rows]


def _kvar_per_kw(pf: float) -> float:
    return float(np.sign(pf) * np.sqrt(1 / pf**2 - 1)) if pf else 0.0


def _shared(p: Term, q: Term, p_share: float, q_share: float) -> Fields:
    return {"p_term": (p[0] * p_share, p[1]), "q_term": (q[0] * q_share, q[1])}


def _told_apart(units: list[list[Fields]]) -> list[Fields]:
    """Where a made-up name, such as la.1, is also another unit's, its unit ends in #2."""
    uses = Counter(row["names"] for unit in units for row in unit)
    for unit in sorted(units, key=len, reverse=True):
        if any(uses[row["names"]] > 1 for row in unit):
            free = (k for k in count(2) if not any(uses[f"{row['names']}#{k}"] for row in unit))
            ending = f"#{next(free)}"
            for row in unit:
                uses.update({row["names"]: -1, row["names"] + ending: 1})
                row["names"] += ending
    return [row for unit in units for row in unit]


def _table(cls: Any, rows: list[Fields]) -> Any:
    return cls(**columns([{key: row[key] for key in cls.__dataclass_fields__} for row in rows]))
