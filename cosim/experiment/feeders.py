"""From `[feeder]` to the feeder: read it, add the inverters, and cut it into areas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.errors import InputError, located, suggest
from cosim.experiment.fleets import with_devices
from cosim.physics.connections import Inverters
from cosim.physics.feeder import Feeder
from cosim.physics.topology import split_at, split_at_every_bus, split_evenly
from cosim.plugin.base import close_plugin
from cosim.plugin.reader import ReaderContext
from cosim.scenario.checked import Scenario
from cosim.scenario.schema import AddedInverter

_recent: dict[str, tuple[Feeder, list[Path], list[object]]] = {}
"""The last feeder whose reader said which files it read, with those files and their stamps."""


def read_source(scenario: Scenario) -> Feeder:
    """The feeder as its reader gives it."""
    return _read(scenario)[0]


def recently_read(scenario: Scenario) -> Feeder:
    """The same, without reading it again if it was the last one and no file of it has changed."""
    assert scenario.feeder and scenario.reader
    section, reader = scenario.feeder, scenario.reader
    if not isinstance(section.source, str | Path):
        return read_source(scenario)
    key = repr((section.source, section.slack_pu, reader.table(), id(reader.entry.cls)))
    if key in _recent and _stamps(_recent[key][1]) == _recent[key][2]:
        return _recent[key][0]
    _recent.clear()
    feeder, files = _read(scenario)
    if files is not None:
        _recent[key] = feeder, files, _stamps(files)
    return feeder


def _read(scenario: Scenario) -> tuple[Feeder, list[Path] | None]:
    section, reader = scenario.feeder, scenario.reader
    assert section and reader
    with reader.blamed():
        plugin = reader.make(ReaderContext(section.source, section.slack_pu))
        try:
            with located("feeder.source"):
                feeder = plugin.read()
        finally:
            close_plugin(plugin)
        if not isinstance(feeder, Feeder):
            raise TypeError("read() must return a cosim.Feeder")
    return feeder, plugin.files_read


def _stamps(files: list[Path]) -> list[object]:
    statuses = [path.stat() if path.exists() else None for path in files]
    return [own and (own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for own in statuses]


def equipped(source: Feeder, scenario: Scenario) -> Feeder:
    """With the scenario's inverters and devices, and cut into its areas."""
    section = scenario.feeder
    assert section
    feeder = with_devices(_with_inverters(source, section.ders), scenario)
    if section.areas:
        with located("feeder.areas"):
            if section.areas == "buses":
                return split_at_every_bus(feeder)
            return split_evenly(feeder, section.areas)
    with located("feeder.boundaries"):
        boundaries = feeder.boundaries if section.boundaries is None else section.boundaries
        return split_at(feeder, boundaries)


def _with_inverters(feeder: Feeder, added: tuple[AddedInverter, ...]) -> Feeder:
    nodes, ders = feeder.nodes, feeder.ders
    places: dict[str, list[int]] = {name: [node] for node, name in enumerate(nodes.names)}
    by_bus: dict[str, list[int]] = {}
    for node, conductor in enumerate(nodes.plus):
        by_bus.setdefault(feeder.bus[conductor], []).append(node)
    places |= by_bus
    places = {name.lower(): found for name, found in places.items()} | places

    names = dict.fromkeys(ders.names)
    at: list[int] = []
    rating_kva = list(ders.rating_kva)
    for number, inverter in enumerate(added):
        found = places.get(inverter.bus) or places.get(inverter.bus.lower())
        if not found:
            near = by_bus.get(inverter.bus.partition(".")[0])
            mend = suggest(inverter.bus, [nodes.names[node] for node in near] if near else by_bus)
            raise InputError(
                f"feeder.ders[{number}].bus: there is no bus or node {inverter.bus!r}. {mend}"
            )
        for node in found:
            name, copy = nodes.names[node], 1
            while name in names:
                copy += 1
                name = f"{nodes.names[node]}#{copy}"
            names[name] = None
            at.append(node)
            rating_kva.append(inverter.rating_kva / len(found))
    plus, minus = np.r_[ders.plus, nodes.plus[at]], np.r_[ders.minus, nodes.minus[at]]
    return replace(
        feeder, ders=Inverters(names=list(names), plus=plus, minus=minus, rating_kva=rating_kva)
    )
