"""The communication network: what becomes of each packet, and the links that carry them."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from cosim.clock import Timeline, milliseconds
from cosim.errors import InputError, suggest
from cosim.jit import compiled_in_place
from cosim.physics.feeder import Feeder
from cosim.plugin.controller import Agent, Message
from cosim.scenario.checked import Scenario
from cosim.scenario.schema import Network
from cosim.streams import RandomStream

LOST = -1


def is_perfect(network: Network) -> bool:
    return not (network.delay or network.jitter or network.loss or network.outages)


def check_network(scenario: Scenario, feeder: Feeder) -> None:
    network, time = scenario.sections.network, scenario.sections.time
    silent_at_first = network.loss == 1
    for number, outage in enumerate(network.outages):
        key = f"network.outages[{number}]"
        for name in sorted(set(outage.areas or ()) - set(feeder.areas)):
            raise InputError(
                f"{key}.areas: there is no area {name!r}. {suggest(name, feeder.areas)}"
            )
        if not -outage.duration < outage.start - time.start < time.duration:
            warnings.warn(f"{key} lies outside the run, and does nothing", stacklevel=2)
        else:
            silent_at_first |= outage.start <= time.start
    for label, choice in scenario.controllers.items():
        if silent_at_first and not (choice.entry.cls.local or issubclass(choice.entry.cls, Agent)):
            warnings.warn(
                f"{label!r} takes no step until it has heard from every sensor, and some are cut "
                "off from the start. To study a running controller, begin the outage later",
                stacklevel=2,
            )


class Fates:
    """The delay in steps, or LOST, of a packet sent at each row on each of some links.

    It depends only on the seed, the links' name and the time, so all controllers meet the same.
    """

    def __init__(
        self, network: Network, timeline: Timeline, seed: int, name: str, ends: Sequence[set[str]]
    ) -> None:
        """`ends` has the areas that each link touches."""
        self._network, self.timeline, self._links = network, timeline, len(ends)
        self._loss = RandomStream(seed, f"network/loss/{name}", len(ends))
        self._jitter = RandomStream(seed, f"network/jitter/{name}", len(ends))
        self._cut = [
            np.array([not outage.areas or bool(end & set(outage.areas)) for end in ends], bool)
            for outage in network.outages
        ]
        self.longest = network.longest_steps(timeline)

    def draw(self, first: int, count: int) -> np.ndarray:
        network, timeline, tick = self._network, self.timeline, self.timeline.tick(first)
        fates = np.full((count, self._links), timeline.steps_up(network.delay))
        if network.jitter:
            choices = timeline.steps_up(network.jitter) + 1
            fates += (self._jitter.uniform(tick, count) * choices).astype(int)
        if network.loss:
            fates[self._loss.uniform(tick, count) < network.loss] = LOST
        for outage, cut in zip(network.outages, self._cut, strict=True):
            time_s = timeline.time_s(first, count)
            end_s = milliseconds(outage.start + outage.duration) / 1000
            fates[np.ix_((outage.start <= time_s) & (time_s < end_s), cut)] = LOST
        return fates


@compiled_in_place
def _send(
    row: int,
    values: np.ndarray,
    fates: np.ndarray,
    link: np.ndarray,
    due: np.ndarray,
    due_row: np.ndarray,
) -> None:
    for k in range(len(values)):
        if fates[link[k]] != LOST:
            slot = (row + fates[link[k]]) % len(due)
            due[slot, k], due_row[slot, k] = values[k], row


@compiled_in_place
def _receive(
    row: int, due: np.ndarray, due_row: np.ndarray, held: np.ndarray, held_row: np.ndarray
) -> None:
    slot = row % len(due)
    for k in range(len(held)):
        if due_row[slot, k] > held_row[k]:
            held[k], held_row[k] = due[slot, k], due_row[slot, k]


class Channel:
    """Links between a central controller and its devices. The far end holds the newest value.

    `link` gives the link on which each value travels. A packet that is overtaken is ignored.
    """

    def __init__(self, fates: Fates, link: np.ndarray, initial: np.ndarray) -> None:
        self.held = initial.copy()
        self.held_row = np.full(len(link), -1)
        """The row at which each held value was sent; -1 before the first arrives."""
        self._fates, self._link, self._complete = fates, link, False
        self._due = np.zeros((fates.longest + 1, len(link)))
        self._due_row = np.full(self._due.shape, -1)

    def begin(self, first: int, count: int) -> None:
        self._first, self._drawn = first, self._fates.draw(first, count)
        self._used = np.zeros(count, dtype=bool)

    def send(self, row: int, values: np.ndarray) -> None:
        self._used[row - self._first] = True
        _send(row, values, self._drawn[row - self._first], self._link, self._due, self._due_row)

    def receive(self, row: int) -> None:
        """Take in what is due at `row`. Call it at every row."""
        _receive(row, self._due, self._due_row, self.held, self.held_row)

    def is_complete(self) -> bool:
        """Whether a packet has arrived on every link."""
        self._complete = self._complete or self.held_row.min() >= 0
        return self._complete

    def age_s(self, row: int) -> np.ndarray:
        return (row - self.held_row) * self._fates.timeline.step_s

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Packets sent and lost at each row of the block."""
        return self._used * self._drawn.shape[1], self._used * (self._drawn == LOST).sum(axis=1)


class Route:
    """The link from one area to a neighbour."""

    def __init__(self, fates: Fates) -> None:
        self._fates = fates

    def begin(self, first: int, count: int) -> None:
        self.fates: list[int] = self._fates.draw(first, count)[:, 0].tolist()
        self.sent = [0] * count

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        sent = np.array(self.sent)
        return sent, sent * (np.array(self.fates) == LOST)


class Mailbox:
    """One agent's incoming messages, by the row at which they arrive."""

    def __init__(self, area: str) -> None:
        self.area = area
        self.routes: dict[str, tuple[Route, Mailbox]] = {}
        self._due: defaultdict[int, list[Message]] = defaultdict(list)
        self._collected = 0

    def post(
        self, row: int, index: int, time_s: float, to: str | Iterable[str], payload: Any
    ) -> None:
        """Send from this agent at `row`, which is row `index` of the block."""
        shared = None
        if type(payload) is np.ndarray and payload.dtype.kind != "O":
            shared = Message(self.area, time_s, payload.copy())
            shared.payload.setflags(write=False)
        for neighbour in (to,) if isinstance(to, str) else to:
            if neighbour not in self.routes:
                mend = suggest(str(neighbour), self.routes)
                raise ValueError(f"area {self.area!r} has no neighbour {neighbour!r}. {mend}")
            route, mailbox = self.routes[neighbour]
            route.sent[index] += 1
            if (delay := route.fates[index]) != LOST:
                message = shared or Message(self.area, time_s, deepcopy(payload))
                mailbox._due[row + 1 + delay].append(message)

    def collect(self, row: int) -> list[Message]:
        """All that has arrived since the last call."""
        messages: list[Message] = []
        while self._collected < row:
            self._collected += 1
            messages += self._due.pop(self._collected, ())
        return messages
