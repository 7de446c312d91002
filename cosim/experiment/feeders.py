"""From `[feeder]` to the feeder: read it, add the inverters, and cut it into areas."""

from dataclasses import replace

import numpy as np

from cosim.errors import InputError, located, suggest
from cosim.physics.connections import Inverters
from cosim.physics.feeder import Feeder
from cosim.physics.topology import split_at, split_evenly
from cosim.plugin.reader import ReaderContext
from cosim.scenario.choices import Choice
from cosim.scenario.schema import AddedInverter, FeederSection


def load_feeder(section: FeederSection, reader: Choice) -> Feeder:
    with reader.blamed():
        plugin = reader.make(ReaderContext(section.source, section.slack_pu))
        with located("feeder.source"):
            feeder = plugin.read()
            if not isinstance(feeder, Feeder):
                raise TypeError("read() must return a cosim.Feeder")
    feeder = _with_inverters(feeder, section.ders)
    if section.areas:
        with located("feeder.areas"):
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
