"""What becomes of each packet on the communication network: its delay, or its loss."""

import warnings
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cosim.clock import Timeline
from cosim.errors import InputError, suggest
from cosim.names import listed
from cosim.scenario.schema import Network
from cosim.streams import RandomStream

LOST = -1


class Outages:
    """The scenario's outages, as spans of rows for each area. The area None stands for all."""

    def __init__(self, network: Network, areas: Sequence[str], timeline: Timeline) -> None:
        spans: dict[int | None, list[range]] = defaultdict(list)
        number_of, outside = {name: number for number, name in enumerate(areas)}, []
        for number, outage in enumerate(network.outages):
            key = f"network.outages[{number}]"
            for name in sorted(set(outage.areas or ()).difference(number_of)):
                raise InputError(f"{key}.areas: there is no area {name!r}. {suggest(name, areas)}")
            if rows := timeline.rows_within(outage.start, outage.duration):
                for name in outage.areas or ():
                    spans[number_of[name]].append(rows)
                if not outage.areas:
                    spans[None].append(rows)
            else:
                outside.append(key)
        if outside:
            lie, do = ("lies", "does") if len(outside) == 1 else ("lie", "do")
            message = f"{listed(outside)} {lie} outside the run, and {do} nothing"
            warnings.warn(message, stacklevel=2)
        self._spans = {area: _merged(own) for area, own in spans.items()}

    def within(
        self, first: int, count: int, areas: Iterable[int] | None = None
    ) -> Iterator[tuple[slice, int | None]]:
        """Of those in a block that cut any of `areas`: their rows in the block, and their area."""
        for area in self._spans if areas is None else self._spans.keys() & {None, *areas}:
            spans = self._spans[area]
            begun = bisect_left(spans, first + count, key=lambda rows: rows.start)
            for rows in spans[bisect_right(spans, first, key=lambda rows: rows.stop) : begun]:
                yield slice(max(0, rows.start - first), rows.stop - first), area


def _merged(spans: list[range]) -> list[range]:
    """In order, with those that touch or overlap made one."""
    merged: list[range] = []
    for rows in sorted(spans, key=lambda rows: rows.start):
        if merged and rows.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, rows.stop))
        else:
            merged.append(rows)
    return merged


class Fates:
    """The delay in steps, or LOST, of a packet sent at each row on each of some links.

    It depends only on the seed, the links' name and the time, so all controllers meet the same.
    """

    def __init__(
        self,
        network: Network,
        outages: Outages,
        timeline: Timeline,
        seed: int,
        name: str,
        areas: np.ndarray,
    ) -> None:
        """`areas` is [link, end]: the areas that each link touches."""
        self._network, self._outages, self.timeline, self._areas = network, outages, timeline, areas
        self._links_of: dict[int, list[int]] = defaultdict(list)
        for link, ends in enumerate(areas.tolist()):
            for area in set(ends):
                self._links_of[area].append(link)
        self._loss = RandomStream(seed, f"network/loss/{name}", len(areas))
        self._jitter = RandomStream(seed, f"network/jitter/{name}", len(areas))
        self.longest = network.longest_steps(timeline)

    def draw(self, first: int, count: int) -> np.ndarray:
        network, timeline, tick = self._network, self.timeline, self.timeline.tick(first)
        fates = np.full((count, len(self._areas)), timeline.steps_up(network.delay))
        if network.jitter:
            choices = timeline.steps_up(network.jitter) + 1
            fates += (self._jitter.uniform(tick, count) * choices).astype(int)
        if network.loss:
            fates[self._loss.uniform(tick, count) < network.loss] = LOST
        for rows, area in self._outages.within(first, count, self._links_of):
            fates[rows, slice(None) if area is None else self._links_of[area]] = LOST
        return fates
