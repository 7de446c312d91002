"""From `[feeder]` to the feeder: read it, add the inverters, and cut it into areas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.errors import located
from cosim.experiment.fleets import share_of_loads, with_devices, with_units
from cosim.experiment.places import Places
from cosim.names import distinct
from cosim.physics.connections import Inverters
from cosim.physics.feeder import Feeder
from cosim.physics.topology import split_at, split_at_every_bus, split_evenly
from cosim.plugin.base import close_plugin
from cosim.plugin.reader import ReaderContext
from cosim.scenario.checked import Scenario
from cosim.scenario.schema import AddedInverter, AddedPv
from cosim.streams import RandomStream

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
    asked = section.source, section.slack_pu, switching(scenario)
    key = repr((asked, reader.table(), id(reader.entry.cls)))
    if key in _recent and _stamps(_recent[key][1]) == _recent[key][2]:
        return _recent[key][0]
    _recent.clear()
    feeder, files = _read(scenario)
    if files is not None:
        _recent[key] = feeder, files, _stamps(files)
    return feeder


def switching(scenario: Scenario) -> tuple[tuple[str, ...], ...]:
    """The groups of branches that events open or close, which a reader is told of."""
    groups = (names for event in scenario.sections.events for names in (event.open, event.close))
    return tuple(sorted(set(filter(None, groups))))


def _read(scenario: Scenario) -> tuple[Feeder, list[Path] | None]:
    section, reader = scenario.feeder, scenario.reader
    assert section and reader
    with reader.blamed():
        plugin = reader.make(ReaderContext(section.source, section.slack_pu, switching(scenario)))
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
    feeder = _with_inverters(source, section.ders)
    if section.pv:
        feeder = _with_pv(feeder, section.pv, scenario.placement_seed)
    feeder = with_devices(feeder, scenario)
    feeder = Places(feeder).measured()
    if section.areas:
        with located("feeder.areas"):
            if section.areas == "buses":
                return split_at_every_bus(feeder)
            return split_evenly(feeder, section.areas)
    with located("feeder.boundaries"):
        boundaries = feeder.boundaries if section.boundaries is None else section.boundaries
        return split_at(feeder, boundaries)


def _with_inverters(feeder: Feeder, added: tuple[AddedInverter, ...]) -> Feeder:
    """Each in equal parts on the nodes that it names, and named after them."""
    if not added:
        return feeder
    find, places, rating_kva = Places(feeder), [], list(feeder.ders.rating_kva)
    for number, inverter in enumerate(added):
        with located(f"feeder.ders[{number}].bus"):
            places.append(place := find.at(inverter.bus))
        rating_kva += [inverter.rating_kva / len(place)] * len(place)
    taken = feeder.ders.names
    ders = Inverters(
        names=[*taken, *distinct((name for place in places for name in place.names), taken)],
        plus=np.concatenate([own.plus for own in (feeder.ders, *places)]),
        minus=np.concatenate([own.minus for own in (feeder.ders, *places)]),
        rating_kva=rating_kva,
    )
    wanted = (own.names[0] if len(own) == 1 else feeder.bus[own.plus[0]] for own in places)
    units = np.repeat(distinct(wanted, feeder.der_units), [len(own) for own in places]).tolist()
    pv_unit = dict(zip(ders.names[len(taken) :], units, strict=True))
    return replace(feeder, ders=ders, pv_unit=pv_unit)


def _with_pv(feeder: Feeder, pv: AddedPv, seed: int) -> Feeder:
    with located("feeder.pv"):
        customers = share_of_loads(feeder, pv.share, RandomStream(seed, "feeder/pv"))
    return replace(feeder, ders=with_units(feeder, "pv", customers, pv.rating_kva)[0])
