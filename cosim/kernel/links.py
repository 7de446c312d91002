"""Putting the network between agents, or between a central controller and its devices."""

import warnings
from collections.abc import Sequence

import numpy as np

from cosim.kernel.fates import LOST, Fates
from cosim.kernel.network import Channel, Route
from cosim.kernel.stack import Stack
from cosim.kernel.station import AgentStation, Station
from cosim.kernel.wiring import Wiring
from cosim.kernel.world import World
from cosim.plugin.controller import Agent, Controller
from cosim.series import Series

LISTENING_ROWS = 64
"""The rows drawn at a time in finding when every sensor has been heard."""


def _fates(world: World, name: str, areas: np.ndarray) -> Fates:
    sections = world.sections
    return Fates(sections.network, world.outages, world.timeline, sections.seed, name, areas)


def is_remote(world: World, cls: type[Controller]) -> bool:
    """Whether a controller's measurements and commands cross a network that does anything."""
    network = world.sections.network
    is_perfect = not (network.delay or network.jitter or network.loss or network.outages)
    return not (is_perfect or cls.local or issubclass(cls, Agent))


def first_heard(world: World, wiring: Wiring) -> int:
    """The row by which a central controller has had a packet from every sensor."""
    fates, links = _fates(world, "measurements", wiring.link_area[:, None]), np.unique(wiring.link)
    never = world.timeline.rows
    heard = np.full(len(links), never)
    for first, count in world.timeline.blocks(LISTENING_ROWS):
        if heard.max() <= first or world.sections.network.loss == 1:
            break
        delays = fates.draw(first, count)[:, links]
        arrivals = np.where(
            delays == LOST, never, delays + np.arange(first, first + count)[:, None]
        )
        heard = np.minimum(heard, arrivals.min(axis=0))
    return int(heard.max())


class Links:
    """All the links of one loop. A local controller, or one on a perfect network, has none."""

    def __init__(
        self, worlds: Sequence[World], stations: Sequence[Station], command: np.ndarray
    ) -> None:
        """`command` is what the devices follow until a packet reaches them."""
        self._routes: list[list[Route]] = [[] for _ in worlds]
        self._channels: list[Channel] = []
        self.uplink: Channel | None = None
        self.downlink: Channel | None = None
        if stations and is_remote(worlds[0], type(stations[0].controller)):
            self._connect(worlds, stations, command)
        agents = {
            (s.cases[0], s.agent.area.name): s for s in stations if isinstance(s, AgentStation)
        }
        for (case, name), station in agents.items():
            for other in (n for at in station.agent.area.boundaries for n in at.neighbours):
                ends = np.array([[station.wiring.number, agents[case, other].wiring.number]])
                route = Route(_fates(worlds[case], f"messages/{name}/{other}", ends))
                station.mailbox.routes[other] = route, agents[case, other].mailbox
                self._routes[case].append(route)

    def begin(self, stack: Stack) -> None:
        for channel in self._channels:
            channel.begin(stack.first, len(stack))
        for route in (route for own in self._routes for route in own):
            route.begin(stack.first, len(stack))

    def series(self, case: int, rows: int) -> dict[str, Series]:
        counts = [channel.counts(case) for channel in self._channels]
        counts += [route.counts() for route in self._routes[case]]
        if not counts:
            return {}
        sent, lost = sum(map(np.array, counts))[:, :rows]  # type: ignore[index]
        return {"messages_sent": Series(sent, "1"), "messages_lost": Series(lost, "1")}

    def _connect(
        self, worlds: Sequence[World], stations: Sequence[Station], command: np.ndarray
    ) -> None:
        wiring, der_area = stations[0].wiring, worlds[0].sites["der"].area
        self.uplink = Channel(
            [_fates(world, "measurements", wiring.link_area[:, None]) for world in worlds],
            np.zeros((len(worlds), wiring.size)),
            np.c_[wiring.pairs, wiring.link],
        )
        ders = wiring.entries["der"]
        places = np.r_[ders, len(der_area) + ders]
        self.downlink = Channel(
            [_fates(world, "commands", der_area[:, None]) for world in worlds],
            command,
            np.c_[places, places, np.tile(ders, 2)],
        )
        self._channels = [self.uplink, self.downlink]
        for station in stations:
            station.listen_to(self.uplink)


def warn_of_a_silent_start(world: World) -> None:
    is_silent = world.sections.network.loss == 1 or any(world.outages.within(0, 1))
    for label, choice in world.scenario.controllers.items():
        if is_silent and is_remote(world, choice.entry.cls):
            warnings.warn(
                f"{label!r} takes no step until it has heard from every sensor, and some are cut "
                "off from the start. To study a running controller, begin the outage later",
                stacklevel=2,
            )
