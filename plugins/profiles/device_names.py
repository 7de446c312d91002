"""The names by which a table's headers may call a profile's inverters or loads."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, zip_longest
from typing import Any

from ..messages import listed

Spelling = Sequence[str]
"""A name in lower case for each device, or "" for one that has none of this kind."""


class DeviceNames:
    """A device goes by its own name, by those that the source gave it, or else by its bus."""

    def __init__(self, context: Any) -> None:
        self.devices, self.buses = context.devices, context.buses
        self._own = _lower(context.devices)
        self._given: list[Spelling] = []
        self._fixed: dict[str, list[str]] = defaultdict(list)
        feeder = context.feeder
        if feeder and context.quantity == "solar":
            self._given = _given(feeder, feeder.ders, feeder.own.inverter_names, self.devices)
        elif feeder and context.quantity in ("load", "load_q"):
            self._given = _given(feeder, feeder.loads, feeder.own.load_names, self.devices)
            fixed = feeder.loads.take(feeder.loads.fixed.nonzero()[0]).names
            given = _given(feeder, feeder.loads, feeder.own.load_names, fixed)
            for spelling in (_lower(fixed), *given):
                for name, load in zip(spelling, fixed, strict=True):
                    self._fixed[name].append(load)
        self._bus = [_lower(self.buses), _lower([f"bus {bus}" for bus in self.buses])]
        self._spellings = [self._own, *self._given, *self._bus]
        self.known = {name for spelling in self._spellings for name in spelling if name}

    def fixed_loads(self, name: str) -> list[str]:
        """Those, such as storage, that go by a name which no ordinary load has."""
        is_theirs = name and name.lower() not in self.known
        return list(dict.fromkeys(self._fixed.get(name.lower(), ()))) if is_theirs else []

    def all(self) -> list[str]:
        return [*self.known, *filter(None, self._fixed)]

    def assign(self, headers: Collection[str], place: str) -> list[str]:
        """The header of each device, or "" if it has none. All are in lower case.

        Headers that could mean two things are read in the one way that serves every device. If
        there are several such ways, or none, there is a warning.
        """
        mixed = _first_found(headers, *self._spellings)
        if not (meanings := self._unclear(headers)):
            return mixed
        ways = [_first_found(headers, self._own, *self._bus), _first_found(headers, *self._bus)]
        ways += [_first_found(headers, spelling, self._own) for spelling in self._given]
        whole = list(dict.fromkeys(tuple(way) for way in ways if all(way)))
        chosen = list(whole[0]) if whole else mixed
        fitting = [list(way) for way in whole if _is_consistent(list(way), meanings)]
        if all(chosen) and fitting != [chosen]:
            header, senses = next(iter(meanings.items()))
            served = [name for name, own in zip(self.devices, chosen, strict=True) if own == header]
            other = next(sense for sense in senses if sense != _served(chosen, header))
            warnings.warn(
                f"{place}: {listed(map(repr, meanings))} could each mean two things. "
                f"{header!r} is given to {listed(served) or 'none'}, but could mean "
                f"{listed([self.devices[k] for k in sorted(other)])}. Write a device in full, as "
                f"{self.devices[0]!r}, and a bus as 'bus {self.buses[0]}'",
                stacklevel=2,
            )
        return chosen

    def _unclear(self, headers: Collection[str]) -> dict[str, list[set[int]]]:
        """The sets of devices that a header may mean, where neither holds the other."""
        senses = defaultdict(list)
        for spelling in self._spellings:
            meant = defaultdict(set)
            for device, name in enumerate(spelling):
                if name and name in headers:
                    meant[name].add(device)
            for name, devices in meant.items():
                senses[name].append(devices)
        return {
            name: own
            for name, own in senses.items()
            if any(a - b and b - a for a, b in combinations(own, 2))
        }


def _lower(names: Sequence[str]) -> Spelling:
    return [name.lower() for name in names]


def _given(
    feeder: Any, table: Any, given: Mapping[str, Sequence[str]], devices: Sequence[str]
) -> list[Spelling]:
    """The source's names, and last that which the phases and parts of one unit share."""
    unit = dict(zip(table.names, feeder.unit_names(table), strict=True))
    spellings = zip_longest(*(given.get(device, ()) for device in devices), fillvalue="")
    return [*map(_lower, spellings), _lower([unit[device] for device in devices])]


def _first_found(headers: Collection[str], *spellings: Spelling) -> list[str]:
    return [
        next((name for name in names if name and name in headers), "")
        for names in zip(*spellings, strict=True)
    ]


def _served(chosen: list[str], header: str) -> set[int]:
    return {device for device, own in enumerate(chosen) if own == header}


def _is_consistent(chosen: list[str], meanings: Mapping[str, list[set[int]]]) -> bool:
    """Whether no header is taken in two senses at once."""
    served = defaultdict(set)
    for device, header in enumerate(chosen):
        served[header].add(device)
    return all(any(served[name] <= sense for sense in own) for name, own in meanings.items())
