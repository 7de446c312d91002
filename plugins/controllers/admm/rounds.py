"""Numbered rounds of messages between neighbouring areas.

Stepping on a neighbour's stale values can diverge. So an area takes round k only when it holds
round k of every neighbour, and until then repeats its messages. That survives any delay and loss.
"""

import numpy as np

import cosim

from ..windup import SUMS

# A message has a column for each flow at the boundary, and these rows. Neighbours are never more
# than one round apart, so it also carries e, u and λ of the round before. Last come sums over all
# the areas on the sender's side of the boundary: the room for P, and the guard's survey.
ROUND, E, U, LAMBDA = range(4)
BEFORE = 3
FIRST_SUM = LAMBDA + BEFORE + 1
ROOM_UP, ROOM_DOWN, SURVEY = range(3)
ROWS = FIRST_SUM + SURVEY + SUMS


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


@cosim.compiled_in_place
def _add_up(
    table: np.ndarray, meets: np.ndarray, column: np.ndarray, own: np.ndarray, sums: np.ndarray
) -> None:
    """`column` has, for each area, a flow at which it meets this one."""
    for k in range(len(sums)):
        row = FIRST_SUM + k
        table[0, row] = sums[k] = own[k]
        for area in range(1, len(table)):
            theirs = table[area, row, column[area]]
            sums[k] += theirs
            for j in range(table.shape[2]):
                if not meets[area, j]:
                    table[0, row, j] += theirs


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
        self._column = np.zeros(1 + len(names), int)
        for at in boundaries:
            columns = slice(at.ties.start, at.ties.stop)
            self._outbox.append((at.neighbours, messages[0, ..., columns]))
            for name in at.neighbours:
                self._heard[name] = messages[1 + names.index(name), ..., columns]
                self._column[1 + names.index(name)] = at.ties.start
                meets[1 + names.index(name), :, columns] = 1
        self.table = messages.reshape(len(messages), ROWS, 2 * ties)
        """[area, row, flow], this area first. The flows are every tie's P, then every tie's Q."""
        self.meets = meets.reshape(len(meets), 2 * ties)
        """[area, flow]: 1 where the area is at that flow's boundary."""
        self._agent, self._numbers = agent, dict.fromkeys(names, -1.0)

    def is_due(self) -> bool:
        """Read the inbox. True if every neighbour's values for this area's round are in."""
        numbers, heard = self._numbers, self._heard
        for message in self._agent.inbox:
            sender, values = message.sender, message.payload
            if (number := values.item(0)) >= numbers[sender]:
                numbers[sender], heard[sender][...] = number, values
        return bool(numbers) and min(numbers.values()) >= self.table.item(0)

    def has_begun(self) -> bool:
        """Whether a round has been taken."""
        return bool(self._numbers) and self.table.item(0) > 0

    def add_up(self, own: np.ndarray, sums: np.ndarray) -> None:
        """Fill `sums` with the whole feeder's, and pass this area's `own` on along the tree."""
        _add_up(self.table, self.meets, self._column, own, sums)

    def send(self) -> None:
        for neighbours, message in self._outbox:
            self._agent.send(neighbours, message)
