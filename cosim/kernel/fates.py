"""What becomes of each packet on the communication network: its delay, or its loss."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.clock import Timeline
from cosim.errors import InputError, suggest
from cosim.scenario.schema import Network
from cosim.streams import RandomStream

LOST = -1


class Outages:
    """The scenario's outages, as rows and areas."""

    def __init__(self, network: Network, areas: Sequence[str], timeline: Timeline) -> None:
        self._rows = np.zeros((len(network.outages), 2), int)
        self._areas: list[list[int] | None] = []
        number_of = {name: number for number, name in enumerate(areas)}
        for number, outage in enumerate(network.outages):
            key = f"network.outages[{number}]"
            for name in sorted(set(outage.areas or ()) - number_of.keys()):
                raise InputError(f"{key}.areas: there is no area {name!r}. {suggest(name, areas)}")
            if not (rows := timeline.rows_within(outage.start, outage.duration)):
                warnings.warn(f"{key} lies outside the run, and does nothing", stacklevel=2)
            self._rows[number] = rows.start, rows.stop
            self._areas.append([number_of[name] for name in outage.areas or ()] or None)

    def within(self, first: int, count: int) -> Iterator[tuple[slice, list[int] | None]]:
        """Of those in a block: their rows in it, and their areas, or None for all."""
        rows = (self._rows - first).clip(0, count)
        for number in np.flatnonzero(rows[:, 0] < rows[:, 1]):
            yield slice(*rows[number]), self._areas[number]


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
        for rows, areas in self._outages.within(first, count):
            cut = slice(None) if areas is None else np.isin(self._areas, areas).any(axis=1)
            fates[rows, cut] = LOST
        return fates
