"""A scenario's events, as the state that they put the feeder in at each row."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.clock import Timeline, format_clock, format_duration
from cosim.errors import InputError, located
from cosim.names import Lookup, listed
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance
from cosim.scenario.events import Event

_EFFECT = np.dtype([("first", int), ("stop", int), ("target", int), ("value", float)])
_KINDS = ("switch", "trip", "override", "freeze", "bias")


class State(NamedTuple):
    """What the events have made of the feeder at one row."""

    feeder: Feeder
    tripped: np.ndarray
    """Indices into a vector of every P, then every Q, as is `overridden`."""
    overridden: np.ndarray
    override: np.ndarray
    """The command for each of those. NaN leaves it alone."""
    frozen: np.ndarray
    """Nodes, as is `biased`."""
    biased: np.ndarray
    bias_pu: np.ndarray


class Events:
    """Making one refuses an unknown name, an island, or a switch that breaks the tree of areas."""

    def __init__(
        self, events: Sequence[Event], feeder: Feeder, timeline: Timeline, sensed: np.ndarray
    ) -> None:
        """`sensed` are the nodes that have a sensor."""
        self._feeder, self._sensed = feeder, set(sensed.tolist())
        self._feeders = {feeder.branches.open.tobytes(): feeder}
        effects: dict[str, list[tuple[int, int, int, float]]] = {kind: [] for kind in _KINDS}
        switching: dict[int, int] = {}
        """The last event to begin or end a switching at each row."""
        outside = []
        for number, event in sorted(enumerate(events), key=lambda pair: pair[1].at):
            rows = timeline.rows_within(event.at, event.duration)
            for kind, target, value in self._effects(event, f"events[{number}]"):
                effects[kind].append((rows.start, rows.stop, target, value))
            if not rows:
                lasting = f" for {format_duration(event.duration)}" if event.duration else ""
                outside.append(f"events[{number}] at {format_clock(event.at)}{lasting}")
            elif event.open or event.close:
                switching |= {rows.start: number, rows.stop: number}
        if outside:
            message = (
                f"an event that covers no row does nothing: {listed(outside)}. The run has a row "
                f"every {format_duration(timeline.step_s)} from {format_clock(timeline.start_s)} "
                f"to {format_clock(timeline.last_s)}"
            )
            warnings.warn(message, stacklevel=2)
        self._effect = {kind: np.array(own, _EFFECT) for kind, own in effects.items()}
        edges = [own[end] for own in self._effect.values() for end in ("first", "stop")]
        self.rows = np.unique(np.concatenate(edges))
        """Those at which the state may change."""
        self._latest: dict[int, State] = {}
        """The state that was last asked for, by the number of those rows up to it."""
        for row in sorted(switching.keys() - {timeline.rows}):
            when = format_clock(timeline.time_s(row, 1)[0])
            with located(f"events[{switching[row]}], at {when}"):
                self.state(row)
        self.switches = len(self._feeders) > 1
        self._warn_of_idle_switching()

    def state(self, row: int) -> State:
        """Where events overlap, the one that began last prevails. Biases add up."""
        changes = int(self.rows.searchsorted(row, side="right"))
        if changes not in self._latest:
            self._latest = {changes: self._state_at(row)}
        return self._latest[changes]

    def _state_at(self, row: int) -> State:
        switch, trip, override, freeze, bias = (
            own[(own["first"] <= row) & (row < own["stop"])] for own in self._effect.values()
        )
        is_open = self._feeder.branches.open.copy()
        branches, opened = _last_of_each(switch)
        is_open[branches] = opened
        if is_open.tobytes() not in self._feeders:
            self._feeders[is_open.tobytes()] = self._switched(is_open)
        biased, which = np.unique(bias["target"], return_inverse=True)
        return State(
            self._feeders[is_open.tobytes()],
            trip["target"],
            *_last_of_each(override),
            freeze["target"],
            biased,
            np.bincount(which, bias["value"]),
        )

    def _effects(self, event: Event, key: str) -> Iterator[tuple[str, int, float]]:
        """Each thing that the event acts on: the kind of effect, its index, and a value."""
        feeder, ders = self._feeder, len(self._feeder.ders)
        with located(f"{key}.open"):
            opened = feeder.find_branches.find_all(event.open)
        with located(f"{key}.close"):
            closed = feeder.find_branches.find_all(event.close)
            for branch in set(opened) & set(closed):
                raise InputError(f"{feeder.branches.names[branch]!r} is opened too. Keep one")
        yield from (("switch", branch, branch in opened) for branch in opened + closed)
        with located(f"{key}.trip"):
            for der in feeder.find_ders.find_all(event.trip):
                yield from (("trip", der, 0), ("trip", ders + der, 0))
        if override := event.override:
            p_kw = np.nan if override.p_kw is None else override.p_kw
            with located(f"{key}.override.ders"):
                for name in override.ders:
                    units = [feeder.der_units[der] for der in feeder.find_ders.find(name)]
                    for der, unit in zip(feeder.find_ders.find(name), units, strict=True):
                        yield "override", der, p_kw / units.count(unit)
                        yield "override", ders + der, override.q_kvar / units.count(unit)
        with located(f"{key}.freeze"):
            for name in event.freeze:
                yield from (("freeze", node, 0) for node in self._sensors(feeder.find_nodes, name))
        with located(f"{key}.bias"):
            for name, pu in event.bias.items():
                yield from (("bias", node, pu) for node in self._sensors(feeder.find_nodes, name))

    def _sensors(self, nodes: Lookup, name: str) -> list[int]:
        if found := [node for node in nodes.find(name) if node in self._sensed]:
            return found
        raise InputError(f"{name!r} has no sensor. Add it to sensors.voltage_at, or choose another")

    def _switched(self, is_open: np.ndarray) -> Feeder:
        first = self._feeder
        feeder = first.switched(is_open != first.branches.open)
        if islands := feeder.islands():
            raise InputError(
                f"this makes an island of {listed(islands)}, with no path to the head. "
                "Close another branch to it in the same event, or leave it connected"
            )
        if changed := sorted({*feeder.ties.names} ^ {*first.ties.names}):
            raise InputError(
                f"this breaks the tree of areas, at the tie {listed(changed)}. Set "
                "feeder.boundaries so that the switching stays inside one area, or to [] for one"
            )
        Impedance(feeder)  # It refuses a matrix that has no inverse.
        return feeder

    def _warn_of_idle_switching(self) -> None:
        """Of branches that are named, yet are never in any state but their first."""
        branches = self._feeder.branches
        moved = np.any([f.branches.open != branches.open for f in self._feeders.values()], axis=0)
        own = self._effect["switch"]
        named = own["target"][own["first"] < own["stop"]]
        if idle := [branches.names[branch] for branch in named if not moved[branch]]:
            message = f"events: these are already open or closed as asked: {listed(idle)}"
            warnings.warn(message, stacklevel=2)


def _last_of_each(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each target, and the value of the last effect on it."""
    targets, where = np.unique(effects["target"][::-1], return_index=True)
    return targets, effects["value"][::-1][where]
