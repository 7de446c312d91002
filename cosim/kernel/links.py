"""Putting the network between agents, or between a central controller and its devices."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from cosim.kernel.block import Block
from cosim.kernel.fates import Fates
from cosim.kernel.network import Channel, Route
from cosim.kernel.station import AgentStation, Station
from cosim.kernel.world import World
from cosim.plugin.controller import Agent
from cosim.series import Series


class Links:
    """All the links of one run. A local controller, or one on a perfect network, has none."""

    def __init__(self, world: World, stations: Sequence[Station], command: np.ndarray) -> None:
        """`command` is what the devices follow until a packet reaches them."""
        sections, network = world.sections, world.sections.network
        self._fates = partial(Fates, network, world.outages, world.timeline, sections.seed)
        self._links: list[Channel | Route] = []
        self.uplink: Channel | None = None
        self.downlink: Channel | None = None
        agents = {s.agent.area.name: s for s in stations if isinstance(s, AgentStation)}
        is_perfect = not (network.delay or network.jitter or network.loss or network.outages)
        if agents:
            self._join(agents)
        elif stations and not stations[0].controller.local and not is_perfect:
            self._connect(world, stations[0], command)

    def begin(self, block: Block) -> None:
        for link in self._links:
            link.begin(block.first, len(block))

    def series(self, rows: int) -> dict[str, Series]:
        if not self._links:
            return {}
        sent, lost = sum(np.array(link.counts()) for link in self._links)[:, :rows]  # type: ignore[index]
        return {"messages_sent": Series(sent, "1"), "messages_lost": Series(lost, "1")}

    def _join(self, agents: dict[str, AgentStation]) -> None:
        for name, station in agents.items():
            for boundary in station.agent.area.boundaries:
                for other in boundary.neighbours:
                    ends = np.array([[station.wiring.number, agents[other].wiring.number]])
                    route = Route(self._fates(f"messages/{name}/{other}", ends))
                    station.mailbox.routes[other] = route, agents[other].mailbox
                    self._links.append(route)

    def _connect(self, world: World, station: Station, command: np.ndarray) -> None:
        wiring, der_area = station.wiring, world.sites["der"].area
        measurements = self._fates("measurements", wiring.link_area[:, None])
        self.uplink = station.uplink = Channel(
            measurements, np.zeros(wiring.size), np.c_[wiring.pairs, wiring.link]
        )
        ders = wiring.entries["der"]
        places = np.r_[ders, len(der_area) + ders]
        self.downlink = Channel(
            self._fates("commands", der_area[:, None]),
            command,
            np.c_[places, places, np.tile(ders, 2)],
        )
        self._links += [self.uplink, self.downlink]


def warn_of_a_silent_start(world: World) -> None:
    is_silent = world.sections.network.loss == 1 or any(world.outages.within(0, 1))
    for label, choice in world.scenario.controllers.items():
        if is_silent and not (choice.entry.cls.local or issubclass(choice.entry.cls, Agent)):
            warnings.warn(
                f"{label!r} takes no step until it has heard from every sensor, and some are cut "
                "off from the start. To study a running controller, begin the outage later",
                stacklevel=2,
            )
