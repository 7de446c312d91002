"""Placing the devices of each `[devices]` table on the feeder."""

from dataclasses import replace

import numpy as np

from cosim.errors import InputError, located
from cosim.experiment.places import Places
from cosim.names import distinct
from cosim.physics.connections import Connections, Inverters
from cosim.physics.feeder import Feeder
from cosim.scenario.checked import Scenario
from cosim.scenario.schema import FleetSection
from cosim.streams import RandomStream


def with_devices(feeder: Feeder, scenario: Scenario) -> Feeder:
    takers = [label for label, section in scenario.fleets.items() if section.from_feeder]
    if len(takers) > 1:
        raise InputError(f"devices.{takers[1]}: {takers[0]!r} has the storage already. Keep one")
    for label, section in scenario.fleets.items():
        with located(f"devices.{label}"):
            feeder = _with_fleet(feeder, label, section, scenario.placement_seed)
    if takers:
        stays = np.flatnonzero(~np.isin(feeder.loads.names, feeder.storage.names))
        feeder = replace(feeder, loads=feeder.loads.take(stays))
    return feeder


def _with_fleet(feeder: Feeder, label: str, section: FleetSection, seed: int) -> Feeder:
    if section.from_feeder:
        units = feeder.units_of(feeder.storage)
        if not units:
            raise InputError("from_feeder: the feeder has no storage. Give buses and rating_kva")
    elif section.share:
        units = share_of_loads(feeder, section.share, RandomStream(seed, f"devices/{label}"))
    else:
        with located("buses"):
            units = list(map(Places(feeder).at, section.buses or ()))

    ders, unit_of = with_units(feeder, label, units, section.rating_kva)
    return replace(
        feeder,
        ders=ders,
        fleet=(*feeder.fleet, *[label] * len(unit_of)),
        unit=(*feeder.unit, *unit_of),
    )


def with_units(
    feeder: Feeder, label: str, units: list[Connections], unit_kva: float | None
) -> tuple[Inverters, list[str]]:
    """The feeder's `ders` with the units added as LABEL@BUS, and the unit of each new entry."""
    ders, buses = feeder.ders, [feeder.bus[unit.plus[0]] for unit in units]
    unit_names = distinct((f"{label}@{bus}" for bus in buses), feeder.der_units)
    names, unit_of, rating_kva = [], [], []
    for name, unit in zip(unit_names, units, strict=True):
        count = len(unit)
        names += [name] if count == 1 else [f"{name}.{phase + 1}" for phase in range(count)]
        unit_of += [name] * count
        own_kva = [unit_kva / count] * count if unit_kva else None
        rating_kva += own_kva or list(unit.rating_kva)  # type: ignore[attr-defined]
    added = Inverters(
        names=[*ders.names, *distinct(names, ders.names)],
        plus=np.concatenate([own.plus for own in (ders, *units)]),
        minus=np.concatenate([own.minus for own in (ders, *units)]),
        rating_kva=np.r_[ders.rating_kva, rating_kva],
    )
    return added, unit_of


def share_of_loads(feeder: Feeder, share: float, stream: RandomStream) -> list[Connections]:
    """The terminals of that share of the customers. A larger share keeps those of a smaller."""
    customers = feeder.units_of(feeder.loads.take(np.flatnonzero(~feeder.loads.fixed)))
    if not (count := round(share * len(customers))):
        raise InputError(f"share: that is none of the {len(customers)} loads. Raise it")
    chosen = np.argsort(stream.uniform(0, len(customers))[:, 0])[:count]
    return [_distinct_terminals(customers[number]) for number in sorted(chosen)]


def _distinct_terminals(load: Connections) -> Connections:
    """A load of several parts, such as a ZIP load, lists each pair of terminals more than once."""
    firsts = np.unique(np.c_[load.plus, load.minus], axis=0, return_index=True)[1]
    return load.take(np.sort(firsts))
