"""The communication network: what becomes of each packet, and the links that carry them."""

from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from cosim.clock import Timeline, milliseconds
from cosim.errors import suggest
from cosim.jit import compiled
from cosim.plugin.controller import Message
from cosim.schema import Network
from cosim.streams import RandomStream

LOST = -1


def is_perfect(network: Network) -> bool:
    return not (network.delay or network.jitter or network.loss or network.outages)


class Fates:
    """The delay in steps, or LOST, of a packet sent at each row on each of some links.

    It depends only on the seed, the links' name and the time, so all controllers meet the same.
    """

    def __init__(
        self, network: Network, timeline: Timeline, seed: int, name: str, ends: Sequence[set[str]]
    ) -> None:
        """`ends` has the areas that each link touches."""
        self._network, self._timeline, self._links = network, timeline, len(ends)
        self._loss = RandomStream(seed, f"network/loss/{name}", len(ends))
        self._jitter = RandomStream(seed, f"network/jitter/{name}", len(ends))
        self._cut = [
            np.array([not outage.areas or bool(end & set(outage.areas)) for end in ends], bool)
            for outage in network.outages
        ]
        self.longest = timeline.steps_up(network.delay) + timeline.steps_up(network.jitter)

    def draw(self, first: int, count: int) -> np.ndarray:
        network, timeline, tick = self._network, self._timeline, self._timeline.tick(first)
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


@compiled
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


@compiled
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
        self._fates, self._link = fates, link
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
    """One agent's incoming messages, by the row of the step at which it will find them."""

    def __init__(self, area: str, period_steps: int) -> None:
        self.area, self._period_steps = area, period_steps
        self.routes: dict[str, tuple[Route, Mailbox]] = {}
        self._due: defaultdict[int, list[tuple[int, Message]]] = defaultdict(list)

    def post(self, row: int, index: int, time_s: float, neighbour: str, payload: Any) -> None:
        """Send from this agent at `row`, which is row `index` of the block."""
        if neighbour not in self.routes:
            raise ValueError(
                f"area {self.area!r} has no neighbour {neighbour!r}. "
                + suggest(str(neighbour), self.routes)
            )
        route, mailbox = self.routes[neighbour]
        route.sent[index] += 1
        if (delay := route.fates[index]) != LOST:
            copy = payload.copy() if type(payload) is np.ndarray else deepcopy(payload)
            arrival = row + 1 + delay
            found = arrival + -arrival % self._period_steps
            mailbox._due[found].append((arrival, Message(self.area, time_s, copy)))

    def collect(self, row: int) -> list[Message]:
        due = self._due.pop(row, [])
        if self._period_steps > 1:
            due.sort(key=lambda entry: entry[0])
        return [message for _, message in due]
