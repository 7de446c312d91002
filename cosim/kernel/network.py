"""The links that carry measurements, commands and messages."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from cosim.errors import suggest
from cosim.jit import compiled_in_place
from cosim.kernel.cursor import Cursor
from cosim.kernel.fates import LOST, Fates
from cosim.plugin.controller import Message


@compiled_in_place
def _send(
    row: int,
    values: np.ndarray,
    cases: np.ndarray,
    fates: np.ndarray,
    wires: np.ndarray,
    due: np.ndarray,
    due_row: np.ndarray,
) -> None:
    for case in cases:
        for k in range(len(wires)):
            into, out_of, delay = wires[k, 0], wires[k, 1], fates[case, wires[k, 2]]
            if delay != LOST:
                slot = (row + delay) % len(due)
                due[slot, case, into], due_row[slot, case, into] = values[case, out_of], row


@compiled_in_place
def _receive(
    row: int, due: np.ndarray, due_row: np.ndarray, held: np.ndarray, held_row: np.ndarray
) -> None:
    slot = row % len(due)
    for case in range(len(held)):
        for k in range(held.shape[1]):
            if due_row[slot, case, k] > held_row[case, k]:
                held[case, k], held_row[case, k] = due[slot, case, k], due_row[slot, case, k]


class Channel:
    """Links between a central controller and its devices. The far end holds the newest value.

    A packet that is overtaken is ignored. Values are [case, entry], and each case has its fates.
    """

    def __init__(self, fates: Sequence[Fates], initial: np.ndarray, wires: np.ndarray) -> None:
        """Each of `wires` is an entry of `held`, the entry sent to it, and the link between."""
        self.held = initial.copy()
        self.held_row = np.full(initial.shape, -1)
        """The row at which each held value was sent; -1 before the first arrives."""
        self._fates, self._wires = fates, wires.astype(np.uint32)
        self._links, self._every_case = np.unique(self._wires[:, 2]), np.arange(len(fates))
        self._due = np.zeros((fates[0].longest + 1, *initial.shape))
        self._due_row = np.full(self._due.shape, -1)

    def begin(self, first: int, count: int) -> None:
        self._first = first
        self._drawn = np.stack(
            [own.draw(first, count) for own in self._fates], axis=1, dtype=np.int32
        )
        self._used = np.zeros((count, len(self._fates)), dtype=bool)

    def send(self, row: int, values: np.ndarray, cases: Sequence[int] | None = None) -> None:
        """By default, in every case."""
        index, own = row - self._first, self._every_case
        if cases is None or len(cases) == len(own):
            self._used[index] = True
        else:
            self._used[index, own := np.array(cases)] = True
        _send(row, values, own, self._drawn[index], self._wires, self._due, self._due_row)

    def receive(self, row: int) -> None:
        """Take in what is due at `row`. Call it at every row."""
        _receive(row, self._due, self._due_row, self.held, self.held_row)

    def has_heard(self, cases: Sequence[int]) -> bool:
        """Whether a packet has arrived on every link."""
        return bool(self.held_row[list(cases)].min() >= 0)

    def age_s(self, row: int) -> np.ndarray:
        return (row - self.held_row) * float(self._fates[0].timeline.step_s)

    def counts(self, case: int) -> tuple[np.ndarray, np.ndarray]:
        """Packets sent and lost at each row of the block."""
        used, lost = self._used[:, case], (self._drawn[:, case, self._links] == LOST).sum(axis=1)
        return used * len(self._links), used * lost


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

    def __init__(self, area: str, now: Cursor) -> None:
        self.area, self._now = area, now
        self.routes: dict[str, tuple[Route, Mailbox]] = {}
        self._due: defaultdict[int, list[Message]] = defaultdict(list)
        self._collected = 0

    def post(self, to: str | Iterable[str], payload: Any) -> None:
        """Send from this agent, at the present row."""
        block, index, shared = self._now.block, self._now.index, None
        time_s, next_row = block.time_s[index], block.first + index + 1
        if type(payload) is np.ndarray and not payload.dtype.hasobject:
            shared = Message(self.area, time_s, copy := payload.copy())
            copy.setflags(write=False)
        for neighbour in (to,) if isinstance(to, str) else to:
            if not (link := self.routes.get(neighbour)):
                mend = suggest(str(neighbour), self.routes)
                raise ValueError(f"area {self.area!r} has no neighbour {neighbour!r}. {mend}")
            route, mailbox = link
            route.sent[index] += 1
            if (delay := route.fates[index]) != LOST:
                message = shared or Message(self.area, time_s, deepcopy(payload))
                mailbox._due[next_row + delay].append(message)

    def collect(self) -> list[Message]:
        """All that has arrived since the last call."""
        last, row = self._collected, self._now.row
        self._collected = row
        if row == last + 1:
            return self._due.pop(row, [])
        return [message for due in range(last + 1, row + 1) for message in self._due.pop(due, ())]
