"""Numbered rounds of messages between neighbouring areas.

Stepping on a neighbour's stale values can diverge. So an area takes round k only when it holds
round k of every neighbour, and until then repeats its messages. That survives any delay and loss.
"""

import numpy as np

import cosim

# A message has a column for each flow at the boundary, and these rows. Neighbours are never more
# than one round apart, so it also carries e, u and λ of the round before.
ROUND, ROOM_UP, ROOM_DOWN, E, U, LAMBDA = range(6)
BEFORE = 3
ROWS = LAMBDA + BEFORE + 1


@cosim.compiled_in_place
def begin_round(table: np.ndarray, values: np.ndarray) -> None:
    """Fill `values` [e, u or λ; area; flow] with the round that is due, this area's first.

    Then move this area's own message on, so that the new values can be written into it.
    """
    for area in range(len(table)):
        for j in range(table.shape[2]):
            row = E + BEFORE * (table[area, ROUND, j] > table[0, ROUND, j])
            for k in range(3):
                values[k, area, j] = table[area, row + k, j]
    for j in range(table.shape[2]):
        table[0, ROUND, j] += 1
        for k in range(3):
            table[0, E + BEFORE + k, j] = values[k, 0, j]


class Rounds:
    """An agent's own message, and the newest from each neighbour."""

    def __init__(self, agent: cosim.Agent) -> None:
        boundaries = agent.area.boundaries
        ties = sum(len(at.ties) for at in boundaries)
        names = [name for at in boundaries for name in at.neighbours]
        messages = np.zeros((1 + len(names), ROWS, 2, ties))
        meets = np.zeros((1 + len(names), 2, ties))
        meets[0] = 1
        self._outbox: list[tuple[tuple[str, ...], np.ndarray]] = []
        self._heard: dict[str, np.ndarray] = {}
        self._below: list[np.ndarray] = []
        for at in boundaries:
            columns = slice(at.ties.start, at.ties.stop)
            self._outbox.append((at.neighbours, messages[0, ..., columns]))
            for name in at.neighbours:
                self._heard[name] = messages[1 + names.index(name), ..., columns]
                self._below += [self._heard[name]] * (not at.upstream)
                meets[1 + names.index(name), :, columns] = 1
        self.table = messages.reshape(len(messages), ROWS, 2 * ties)
        """[area, row, flow], this area first. The flows are every tie's P, then every tie's Q."""
        self.meets = meets.reshape(len(meets), 2 * ties)
        """[area, flow]: 1 where the area is at that flow's boundary."""
        self._agent, self._numbers = agent, dict.fromkeys(names, -1.0)
        self._up_kw, self._down_kw = self.table[0, ROOM_UP], self.table[0, ROOM_DOWN]

    def is_due(self) -> bool:
        """Read the inbox. True if every neighbour's values for this area's round are in."""
        numbers = self._numbers
        for sender, _, message in self._agent.inbox:
            if (number := message.item(0)) >= numbers[sender]:
                numbers[sender], self._heard[sender][...] = number, message
        return bool(numbers) and min(numbers.values()) >= self.table.item(0)

    def has_begun(self) -> bool:
        """Whether a round has been taken."""
        return bool(self._numbers) and self.table.item(0) > 0

    def add_room(self, up_kw: float, down_kw: float) -> tuple[float, float]:
        """The inverters' room in this area and all below it, which it passes on to the head."""
        for message in self._below:
            up_kw += message.item(ROOM_UP, 0, 0)
            down_kw += message.item(ROOM_DOWN, 0, 0)
        self._up_kw.fill(up_kw)
        self._down_kw.fill(down_kw)
        return up_kw, down_kw

    def send(self) -> None:
        for neighbours, message in self._outbox:
            self._agent.send(neighbours, message)
