"""The engine's lines, transformers, sources and shunts, each with its admittance and rating."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from .engine import element_named, elements, given, number, numbers, object_named, value
from .names import (
    bus_of,
    kind_of,
    short_name,
)

WOUND = ("transformer", "autotrans")
_SWITCHABLE = ("line", *WOUND, "reactor", "capacitor")
BRANCH_CLASSES = ("vsource", *_SWITCHABLE, "fault")
WHOLE_MATRIX = 2
"""Asks the engine's BuildYMatrix for shunts as well as series elements."""
# By OpenDSS's code for a unit of length: none, mi, kft, km, m, ft, in, cm, mm.
_METRES = (0.0, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)
_DEFAULT_LINE_AMPERES, _DEFAULT_WINDING_KVA = 400.0, 1000.0


@dataclass
class Primitive:
    name: str
    phases: int
    terminals: list[list[str]]
    """The conductors of each terminal; "" is ground."""
    siemens: np.ndarray
    """With a row for each of `ends`."""
    amperes: list[float]
    """The rated current of each terminal, or 0."""
    rating_is_default: bool = False
    length_m: float = 0.0
    winding_kv: list[float] = field(default_factory=list)
    closed_siemens: np.ndarray | None = None
    """Only for one that is open."""

    @property
    def kind(self) -> str:
        return kind_of(self.name)

    @property
    def ends(self) -> list[str]:
        return [end for terminal in self.terminals for end in terminal]


def node_names(engine: Any) -> list[str]:
    """By the engine's number for a node. Number 0 is ground."""
    return ["", *(name.lower() for name in engine.ActiveCircuit.YNodeOrder)]


def admittance_of(element: Any) -> np.ndarray:
    size = element.NumTerminals * element.NumConductors
    return element.Yprim.view(complex).reshape(size, size, order="F")


def all_conductors(element: Any) -> list[tuple[int, int]]:
    """Each by its terminal and its place there, from 1."""
    return list(product(range(1, element.NumTerminals + 1), range(1, element.NumConductors + 1)))


def open_conductors(element: Any) -> list[tuple[int, int]]:
    """Those of them that are open."""
    return [
        (terminal, conductor)
        for terminal in range(1, element.NumTerminals + 1)
        if element.IsOpen(terminal, 0)
        for conductor in range(1, element.NumConductors + 1)
        if element.IsOpen(terminal, conductor)
    ]


def position(element: Any) -> list[float]:
    """What a control moves: a transformer's taps, or which of a capacitor's steps are on."""
    if not element.Name.startswith("Capacitor."):
        return numbers(element, "taps")
    return [state * (not element.IsOpen(1, 0)) for state in numbers(element, "states")]


def as_if_closed(engine: Any) -> dict[str, Primitive]:
    """The branches that are disabled, or have an open terminal, as they would be in service."""
    disabled = [e.Name for kind in _SWITCHABLE for e in elements(engine, kind, False)]
    controlled = {value(own, "capacitor").lower() for own in elements(engine, "capcontrol")}
    opened = {}
    for kind in _SWITCHABLE:
        for element in elements(engine, kind):
            if kind == "capacitor" and short_name(element.Name) in controlled:
                continue  # Its control opens and closes it.
            found = open_conductors(element)
            terminals = [terminal for terminal, _ in found]
            if any(terminals.count(terminal) >= element.NumPhases for terminal in terminals):
                opened[element.Name] = found
    if not disabled and not opened:
        return {}

    def switch(is_closed: bool) -> None:
        for name in disabled:
            element_named(engine, name).Enabled = is_closed
        for name, found in opened.items():
            element = element_named(engine, name)
            for place in found:
                (element.Close if is_closed else element.Open)(*place)
        engine.ActiveCircuit.Solution.BuildYMatrix(WHOLE_MATRIX, True)

    switch(True)
    nodes = node_names(engine)
    closed = [_read(engine, element_named(engine, name), nodes) for name in (*disabled, *opened)]
    switch(False)
    engine.YMatrix.SolutionInitialized = False
    return {primitive.name: primitive for primitive in closed}


def read_primitives(engine: Any, closed: dict[str, Primitive]) -> list[Primitive]:
    """Those of the solved circuit, and then the disabled ones among `closed`."""
    nodes = node_names(engine)
    found = [_read(engine, e, nodes) for kind in BRANCH_CLASSES for e in elements(engine, kind)]
    enabled = {primitive.name for primitive in found}
    found += [replace(p, siemens=0 * p.siemens) for p in closed.values() if p.name not in enabled]
    for primitive in found:
        if primitive.name in closed:
            primitive.closed_siemens = closed[primitive.name].siemens
    return found


def _read(engine: Any, element: Any, nodes: list[str]) -> Primitive:
    name, references = element.Name.lower(), element.NodeRef.reshape(element.NumTerminals, -1)
    terminals = [[nodes[reference] for reference in row] for row in references.tolist()]
    unrated = [0.0] * len(terminals)
    primitive = Primitive(name, element.NumPhases, terminals, admittance_of(element), unrated)
    if primitive.kind == "line":
        _describe_line(engine, element, primitive)
    elif primitive.kind in WOUND:
        _describe_windings(engine, element, primitive)
    elif primitive.kind in ("reactor", "capacitor") and "normamps" in given(engine):
        buses = {bus_of(terminal[0]) for terminal in terminals} - {""}
        primitive.amperes = [element.NormalAmps if len(buses) > 1 else 0.0] * len(terminals)
    return primitive


def _describe_line(engine: Any, element: Any, line: Primitive) -> None:
    lines, codes = engine.ActiveCircuit.Lines, engine.ActiveCircuit.LineCodes
    lines.Name = short_name(element.Name)
    length, units, code, amperes = lines.Length, lines.Units, lines.LineCode, lines.NormAmps
    line.amperes = [max(amperes, 0.0)] * 2
    if amperes == _DEFAULT_LINE_AMPERES:
        if code:  # A line counts what it takes from its code as given.
            object_named(engine, "linecode", code)
        line.rating_is_default = "normamps" not in given(engine)
    if not units and code:
        codes.Name = code
        units = codes.Units
    line.length_m = length * _METRES[units]


def _describe_windings(engine: Any, element: Any, transformer: Primitive) -> None:
    kva, phases = numbers(element, "kvas"), transformer.phases
    transformer.winding_kv = numbers(element, "kvs")
    phase_kv = np.array(transformer.winding_kv) / (np.sqrt(3) if phases > 1 else 1)
    transformer.amperes = (np.array(kva) / phases / phase_kv).tolist()
    if kva[0] == _DEFAULT_WINDING_KVA:
        transformer.rating_is_default = not {"kva", "kvas", "xfmrcode"} & given(engine)


def source_volts(source: Any) -> np.ndarray:
    """The ideal voltages behind a Vsource's impedance."""
    phases = source.NumPhases
    volts = number(source, "basekv") * number(source, "pu") * 1000
    if phases > 1:
        volts /= 2 * np.sin(np.pi / phases)
    turn = {"p": -1, "z": 0, "n": 1}[value(source, "sequence")[0].lower()]
    degrees = number(source, "angle") + turn * 360 * np.arange(phases) / phases
    return volts * np.exp(1j * np.radians(degrees))
