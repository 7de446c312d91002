"""Writes the record of the circuit that the engine has solved."""

import json
from collections.abc import Iterator
from typing import Any

from ..messages import Notes
from .engine import element_named, elements, given, value
from .held import WATCHED_CAPACITOR_TYPES
from .names import (
    coded,
    coded_element,
    kind_of,
    short_name,
)
from .network import Network
from .primitives import all_conductors, open_conductors, position
from .record import CONTROLLED, PROPERTIES, WINDING, Element

_BUSES = ("bus", "bus1", "bus2", "vbus")
_NAMES = ("transformer", "capacitor", "controlsignal")


def positions(engine: Any) -> dict[str, list[float]]:
    """The taps and capacitor states that controls may move, by the names in the record."""
    found = {}
    for control, kinds in CONTROLLED.items():
        acted_on = {value(element, kinds[0]).lower() for element in elements(engine, control)}
        for kind in kinds if acted_on else ():
            for element in elements(engine, kind):
                if short_name(element.Name) in acted_on:
                    found[coded_element(element.Name)] = position(element)
    return found


def write_record(
    engine: Any, network: Network, as_scripted: dict[str, list[float]] | None, notes: Notes
) -> str:
    """Branches that it leaves out are rebuilt from their admittance.

    `as_scripted` are the `positions` that the script left, or None if it turned controls off.
    """
    rows = {own.name: own for own in _branches(engine, network)}
    if as_scripted is not None:
        closed = (name for name, k in network.branch_of.items() if not network.branches[k].open)
        in_service = rows.keys() & map(coded_element, closed)
        rows |= {own.name: own for own in _controls(engine, in_service, notes)}
    record = {
        "frequency": engine.ActiveCircuit.Solution.Frequency,
        "base_kv": network.base_kv.tolist(),
        "elements": list(rows.values()),
        "codes_names": True,
        "signals": _signals(engine),
        "as_scripted": [own for own in (as_scripted or {}).items() if own[0] in rows],
    }
    return json.dumps(record, separators=(",", ":"))


def _branches(engine: Any, network: Network) -> Iterator[Element]:
    for name, branch in network.branch_of.items():
        if kind_of(name) in PROPERTIES:
            element = element_named(engine, name)
            opened = open_conductors(element) if element.Enabled else all_conductors(element)
            if properties := _properties(engine, element):
                yield Element(coded_element(name), branch, properties, opened)


def _controls(engine: Any, in_service: set[str], notes: Notes) -> Iterator[Element]:
    """Those for which both the element that they move and any that they watch are `in_service`."""
    for kind in CONTROLLED:
        for element in elements(engine, kind):
            control = Element(coded_element(element.Name), None, _properties(engine, element), [])
            watched = dict(control.properties).get("element")
            if in_service.isdisjoint(control.acts_on) or (watched and watched not in in_service):
                notes.add("these controls do not act during a run", element.Name)
                continue
            if (
                kind == "capcontrol"
                and value(element, "type").lower() not in WATCHED_CAPACITOR_TYPES
            ):
                notes.add('these controls act only on [grid] plugin = "opendss"', element.Name)
            yield control


def _properties(engine: Any, element: Any) -> list[tuple[str, str]]:
    """What defines the element, or nothing if the engine cannot tell."""
    kind = kind_of(element.Name)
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
    return coded_element(text) if key == "element" else text.strip("[]() ")


def _signals(engine: Any) -> list[tuple[str, float, list[float], list[float]]]:
    names = {value(control, "controlsignal").lower() for control in elements(engine, "capcontrol")}
    shape, rows = engine.ActiveCircuit.LoadShapes, []
    for name in sorted(names - {""}):
        shape.Name = name
        hours = [] if shape.HrInterval else shape.TimeArray.tolist()
        rows.append((coded(name), shape.HrInterval, hours, shape.Pmult.tolist()))
    return rows
