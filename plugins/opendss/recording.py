"""Writes the record of the circuit that the engine has solved."""

import json
from typing import Any

from ..reading import Notes
from .engine import element_named, elements, given, value
from .held import WATCHED_CAPACITOR_TYPES
from .network import Network
from .primitives import open_conductors, position
from .record import PROPERTIES, WINDING, Element, coded

_BUSES = ("bus", "bus1", "bus2", "vbus")
_NAMES = ("transformer", "capacitor", "controlsignal")


def positions(engine: Any) -> dict[str, list[float]]:
    """The taps and capacitor states that controls may move, by the names in the record."""
    controls = (("regcontrol", "transformer", WINDING), ("capcontrol", "capacitor", ["capacitor"]))
    found = {}
    for control, key, kinds in controls:
        acted_on = {value(element, key).lower() for element in elements(engine, control)}
        for kind in kinds if acted_on else ():
            for element in elements(engine, kind):
                if (name := element.Name.lower()).partition(".")[2] in acted_on:
                    found[_coded_element(name)] = position(element)
    return found


def write_record(
    engine: Any, network: Network, as_scripted: dict[str, list[float]] | None, notes: Notes
) -> str:
    """Branches that it leaves out are rebuilt from their admittance.

    `as_scripted` are the `positions` that the script left, or None if it turned controls off.
    """
    rows: dict[str, Element] = {}
    for name, branch in network.branch_of.items():
        if name.partition(".")[0] in PROPERTIES:
            element = element_named(engine, name)
            opened = open_conductors(element) if element.Enabled else _all_conductors(element)
            if properties := _properties(engine, element):
                rows[_coded_element(name)] = Element(
                    _coded_element(name), branch, properties, opened
                )
    in_service = {name for name, row in rows.items() if not network.branches[row.branch or 0].open}
    for kind in ("regcontrol", "capcontrol") if as_scripted is not None else ():
        for element in elements(engine, kind):
            name = _coded_element(element.Name.lower())
            control = Element(name, None, _properties(engine, element), [])
            if _has_its_elements(control, in_service):
                rows[name] = control
                if (
                    kind == "capcontrol"
                    and value(element, "type").lower() not in WATCHED_CAPACITOR_TYPES
                ):
                    notes.add('these controls act only on [grid] plugin = "opendss"', element.Name)
            else:
                notes.add("these controls do not act during a run", element.Name)
    record = {
        "frequency": engine.ActiveCircuit.Solution.Frequency,
        "base_kv": network.base_kv.tolist(),
        "elements": list(rows.values()),
        "codes_names": True,
        "signals": _signals(engine),
        "as_scripted": [own for own in (as_scripted or {}).items() if own[0] in rows],
    }
    return json.dumps(record, separators=(",", ":"))


def _coded_element(name: str) -> str:
    kind, _, own = name.partition(".")
    return f"{kind}.{coded(own)}"


def _all_conductors(element: Any) -> list[tuple[int, int]]:
    terminals, conductors = range(element.NumTerminals), range(element.NumConductors)
    return [(terminal + 1, conductor + 1) for terminal in terminals for conductor in conductors]


def _has_its_elements(control: Element, in_service: set[str]) -> bool:
    kinds = WINDING if control.kind == "regcontrol" else ["capacitor"]
    watched = dict(control.properties).get("element")
    has_target = any(f"{kind}.{control.acts_on}" in in_service for kind in kinds)
    return has_target and (not watched or watched in in_service)


def _properties(engine: Any, element: Any) -> list[tuple[str, str]]:
    """What defines the element, or nothing if the engine cannot tell."""
    kind = element.Name.lower().partition(".")[0]
    names = PROPERTIES[kind].split()
    if kind == "capacitor":
        if "cmatrix" in given(engine):
            return []
        names.remove("kvar" if "cuf" in given(engine) else "cuf")
    found = [(name, value(element, name)) for name in names]
    if kind in WINDING:
        reactances = found.pop()
        for winding in range(1, int(value(element, "windings")) + 1):
            element.Properties("wdg").Val = str(winding)
            found += [(name, value(element, name)) for name in ["wdg", *WINDING[kind].split()]]
        found.append(reactances)
    return [(name, _stored(name, text)) for name, text in found if text]


def _stored(key: str, text: str) -> str:
    if key in _BUSES:
        bus, dot, nodes = text.lower().partition(".")
        return coded(bus) + dot + nodes
    if key in _NAMES:
        return coded(text.lower())
    return _coded_element(text.lower()) if key == "element" else text.strip("[]() ")


def _signals(engine: Any) -> list[tuple[str, float, list[float], list[float]]]:
    names = {value(control, "controlsignal").lower() for control in elements(engine, "capcontrol")}
    shape, rows = engine.ActiveCircuit.LoadShapes, []
    for name in sorted(names - {""}):
        shape.Name = name
        hours = [] if shape.HrInterval else shape.TimeArray.tolist()
        rows.append((coded(name), shape.HrInterval, hours, shape.Pmult.tolist()))
    return rows
