"""A network's branches, with their ratings and switches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import cosim

from ...messages import Notes, listed
from ..balanced import pi_branch, shunt_branches
from .engine import SWITCH_OHM_PER_KV, Model, PiSection
from .names import Names, Switching

UNLIMITED_KA = 9999.0
"""pandapower's converters write this much or more where the original has no rating."""
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_WINDINGS = ("hv", "mv", "lv")


class _Section(NamedTuple):
    """A line, a transformer, one winding of three, or a switch that has an impedance."""

    table: str
    element: Any
    buses: tuple[int | None, int | None]
    """None for a star point."""
    rating_kva: Sequence[float] = (0.0, 0.0)
    winding: str = ""


def read_branches(
    model: Model, names: Names, switching: Switching, notes: Notes
) -> list[cosim.Branch]:
    net = model.net
    branches: list[cosim.Branch] = []
    switches, named = defaultdict(list), set(names.switches_in(switching))
    for switch in net.switch[net.switch.et != "b"].itertuples():
        switches[_SWITCHED_TABLES[switch.et], switch.element, switch.bus].append(switch)
        if getattr(switch, "in_ka", np.nan) > 0:
            notes.add("in_ka is not a rating here, on", names.of["switch", switch.Index][0])
    for table, sections in _sections(net).items():
        for section, built in zip(sections, model.sections(table), strict=True):
            at_ends = [switches[table, section.element.Index, bus] for bus in section.buses]
            opened = _switched_ends(section, at_ends, names, switching, named)
            branches += _branches(model, section, built, at_ends, opened, names)
    branches += _open_bus_switches(model, names)
    return branches + shunt_branches(1000 * model.shunt_mva)


def _sections(net: Any) -> dict[str, list[_Section]]:
    """In the order of pandapower's own table. The ratings are those of its `loading_percent`."""
    kv = net.bus.vn_kv.to_dict()

    def line(own: Any) -> _Section:
        buses, rated_ka = (own.from_bus, own.to_bus), own.max_i_ka * own.df * own.parallel
        return _Section("line", own, buses, [_kva(rated_ka, kv[bus]) for bus in buses])

    def trafo(own: Any) -> _Section:
        kva = 1000 * own.sn_mva * own.df * own.parallel
        ratings = [kva * kv[own.hv_bus] / own.vn_hv_kv, kva * kv[own.lv_bus] / own.vn_lv_kv]
        return _Section("trafo", own, (own.hv_bus, own.lv_bus), ratings)

    def winding(own: Any, side: str) -> _Section:
        bus = getattr(own, f"{side}_bus")
        kva = 1000 * getattr(own, f"sn_{side}_mva") * kv[bus] / getattr(own, f"vn_{side}_kv")
        if side == "hv":
            return _Section("trafo3w", own, (bus, None), [kva, 0], side)
        return _Section("trafo3w", own, (None, bus), [0, kva], side)

    def switch(own: Any) -> _Section:
        return _Section("switch", own, (own.bus, own.element), [_kva(own.in_ka, kv[own.bus])] * 2)

    return {
        "line": [line(own) for own in net.line.itertuples()],
        "trafo": [trafo(own) for own in net.trafo.itertuples()],
        "trafo3w": [winding(own, side) for side in _WINDINGS for own in net.trafo3w.itertuples()],
        "impedance": [
            _Section("impedance", own, (own.from_bus, own.to_bus))
            for own in net.impedance.itertuples()
        ],
        "switch": [
            switch(own)
            for own in net.switch[np.asarray(net._impedance_bb_switches, bool)].itertuples()
        ],
    }


def _kva(rated_ka: float, kv: float) -> float:
    return 1000 * np.sqrt(3) * rated_ka * kv if 0 < rated_ka < np.inf else 0.0


def _switched_ends(
    section: _Section, at_ends: list[list[Any]], names: Names, switching: Switching, named: set[int]
) -> set[int]:
    """The ends that are open when the section is: now, or once an event opens it.

    A branch has two states, so events that ask for a third are refused.
    """
    key, switches = (section.table, section.element.Index), [*at_ends[0], *at_ends[1]]
    is_in_service = getattr(section.element, "in_service", True)
    open_now = frozenset(switch.Index for switch in switches if not switch.closed)
    ways = set()
    for group in switching if named & {switch.Index for switch in switches} else ():
        if names.among(key, group):
            ways.add(frozenset(open_now or {None}))
        elif own := {s.Index for s in switches if names.among(("switch", s.Index), group)}:
            ways.add(frozenset(own))
    if len(ways) > 1 or any(not (is_in_service and open_now <= way) for way in ways):
        called = listed([names.of["switch", switch.Index][0] for switch in switches])
        raise cosim.InputError(
            f"the events work the switches of {names.of[key][0]!r} ({called}) apart, but it is "
            "either open or closed. Name it in their place"
        )
    moved = open_now or next(iter(ways), frozenset())
    ends = {end for end in (0, 1) if any(switch.Index in moved for switch in at_ends[end])}
    return ends if ends and is_in_service else {0, 1}


def _branches(
    model: Model,
    section: _Section,
    built: PiSection,
    at_ends: list[list[Any]],
    opened: set[int],
    names: Names,
) -> Iterator[cosim.Branch]:
    element, (rows, y, is_energised) = section.element, built
    pairs = zip(section.buses, rows, strict=True)
    ends = [row if bus is None else model.at.get(bus, len(model.conductors)) for bus, row in pairs]
    if max(ends) >= len(model.conductors):  # It leads to a bus with no supply.
        ends = rows if is_energised else []
    if not ends or y is None:
        return
    name, *aliases = [
        f"{own} {section.winding}".strip() for own in names.of[section.table, element.Index]
    ]
    aliases += [own for at_end in at_ends for s in at_end for own in names.of["switch", s.Index]]
    length_m = 1000 * element.length_km if section.table == "line" else 0.0
    is_charged = not model.net._options["neglect_open_switch_branches"]
    yield cosim.Branch(
        ends,
        y,
        length_m,
        name=name,
        aliases=aliases,
        rating_kva=section.rating_kva,
        rating_is_default=section.table == "line" and element.max_i_ka >= UNLIMITED_KA,
        open=ends != rows or not is_energised,
        open_admittance=_from_one_end(y, *opened) if len(opened) == 1 and is_charged else None,
    )
    if ends != rows and is_energised:
        # Its loose end keeps a place in the feeder's layout, on a branch that carries nothing.
        yield pi_branch(rows, abs(y[0, 1]), 0, length_m=length_m, name=f"({name}, loose end)")


def _from_one_end(y: np.ndarray, loose: int) -> np.ndarray:
    """The admittance of a section through whose `loose` end no current flows."""
    fed, left = 1 - loose, np.zeros((2, 2), complex)
    left[fed, fed] = y[fed, fed] - y[fed, loose] * y[loose, fed] / y[loose, loose]
    return left


def _open_bus_switches(model: Model, names: Names) -> Iterator[cosim.Branch]:
    net = model.net
    angle = np.arctan2(1, net._options["switch_rx_ratio"])
    for switch in net.switch[(net.switch.et == "b") & ~net.switch.closed].itertuples():
        if switch.bus in model.at and switch.element in model.at:
            kv = net.bus.vn_kv[switch.bus]
            ohm = switch.z_ohm if switch.z_ohm > 0 else SWITCH_OHM_PER_KV * kv
            name, *aliases = names.of["switch", switch.Index]
            yield pi_branch(
                [model.at[switch.bus], model.at[switch.element]],
                1000 * kv**2 / (ohm * np.exp(1j * angle)),
                0,
                name=name,
                aliases=aliases,
                rating_kva=_kva(switch.in_ka, kv),
                open=True,
            )
