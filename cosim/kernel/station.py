"""Where a controller meets the plant: what it is told, and how its answer is checked."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.jit import compiled_in_place
from cosim.kernel.block import Block
from cosim.kernel.network import Channel, Mailbox
from cosim.physics.areas import AreaParts
from cosim.plugin.controller import Agent, Controller, Observation, Setpoints

_FLOAT = np.dtype(float)


class BadCommand(Exception):
    """A controller returned something that no inverter can follow."""


@compiled_in_place
def _sense(
    true: np.ndarray, noise: np.ndarray, row: int, wiring: np.ndarray, measured: np.ndarray
) -> None:
    """Each pair of `wiring` adds a column of the row, with its noise, to one of `measured`."""
    for k in range(len(wiring)):
        measured[wiring[k, 0]] += true[row, wiring[k, 1]] + noise[row, wiring[k, 1]]


@compiled_in_place
def _place(p: np.ndarray, q: np.ndarray, ders: np.ndarray, command: np.ndarray) -> bool:
    """Copy P and Q to the inverters' places in `command`. False if any is not finite."""
    finite = True
    for k in range(len(ders)):
        command[ders[k]], command[len(command) // 2 + ders[k]] = p[k], q[k]
        finite &= math.isfinite(p[k]) and math.isfinite(q[k])
    return finite


class Station:
    """A controller, wired to the sensors and the inverters of its part of the feeder."""

    def __init__(
        self, controller: Controller, block: Block, parts: AreaParts, number: int | None = None
    ) -> None:
        """`number` is the area's, for an agent."""
        self.controller, self.area, self._block = controller, parts.name, block
        self.uplink: Channel | None = None
        self._ders, self._shape, self._has_head = parts.ders, parts.ders.shape, parts.has_head
        columns, grid = block.columns, block.columns.grid
        # The measured vector has these parts, then the ties' P and Q, and last the head's P.
        own = [parts.nodes]
        own += [
            part.start + parts.ders for part in (columns.available, columns.der_p, columns.der_q)
        ]
        own_tie, tie = np.nonzero(np.kron(np.eye(2), parts.ties))
        ends = np.cumsum([0, *map(len, own), parts.ties.shape[0], parts.ties.shape[0]]).tolist()
        self._parts, self._size = [slice(*pair) for pair in pairwise(ends)], ends[-1] + 1
        into = np.r_[: ends[4], ends[4] + own_tie, [ends[-1]] * parts.has_head]
        out_of = np.r_[*own, grid.tie_p.start + tie, [grid.head_p] * parts.has_head]
        self._wiring = np.c_[into, out_of].astype(np.uint32)
        self._no_age = [np.broadcast_to(0.0, len(part)) for part in (parts.nodes, parts.ders)]
        controller._sink = partial(block.record, number)

    def observe(self) -> Observation | None:
        """None until a controller behind the network has heard from every sensor."""
        block, index, uplink = self._block, self._block.index, self.uplink
        voltage, available, der_p, der_q, tie_p, tie_q = self._parts
        if uplink is None:
            measured = np.zeros(self._size)
            _sense(block.true, block.noise, index, self._wiring, measured)
            (voltage_age_s, der_age_s), head_age_s = self._no_age, 0.0
        elif uplink.is_complete():
            measured = uplink.held[self._wiring[:, 1]]
            age_s = uplink.age_s(block.first + index)[self._wiring[:, 1]]
            voltage_age_s, der_age_s, head_age_s = age_s[voltage], age_s[der_p], age_s.item(-1)
        else:
            return None
        head_kw = setpoint_kw = None
        if self._has_head:
            head_kw, setpoint_kw = measured.item(-1), block.head_setpoint_kw[index]
        return Observation(
            block.time_s[index],
            measured[voltage],
            measured[available],
            measured[der_p],
            measured[der_q],
            head_kw,
            setpoint_kw,
            measured[tie_p],
            measured[tie_q],
            voltage_age_s,
            der_age_s,
            head_age_s,
        )

    def accept(self, answer: object, command: np.ndarray) -> None:
        """Put the answer into this controller's part of `command`."""
        if not isinstance(answer, Setpoints):
            raise BadCommand(f"step() returned {type(answer).__name__}. Return cosim.Setpoints")
        p, q = self._vector("p_kw", answer.p_kw), self._vector("q_kvar", answer.q_kvar)
        if not _place(p, q, self._ders, command):
            name, values = ("q_kvar", q) if np.isfinite(p).all() else ("p_kw", p)
            der = int(np.argmin(np.isfinite(values)))
            raise BadCommand(
                f"step() returned {name} = {'NaN' if np.isnan(values[der]) else values[der]} "
                f"for inverter {self.controller.context.ders[der]!r}. Return finite numbers"
            )

    def _vector(self, name: str, value: Any) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == self._shape:
            return value
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise BadCommand(f"step() returned {name} of type {values.dtype}. Return real numbers")
        if values.shape not in (self._shape, ()):
            raise BadCommand(
                f"step() returned {name} of shape {values.shape}. "
                f"Return one value for each inverter, shape {self._shape}"
            )
        return np.full(self._shape, values, dtype=float)


class AgentStation(Station):
    """The same for an agent, which also has a mailbox."""

    def __init__(self, agent: Agent, block: Block, parts: AreaParts, number: int) -> None:
        super().__init__(agent, block, parts, number)
        self.agent, self.mailbox = agent, Mailbox(agent.area.name)
        agent._post = self._post

    def observe(self) -> Observation | None:
        self.agent.inbox = self.mailbox.collect(self._block.first + self._block.index)
        return Station.observe(self)

    def _post(self, to: str | Iterable[str], payload: Any) -> None:
        block, index = self._block, self._block.index
        self.mailbox.post(block.first + index, index, block.time_s[index], to, payload)
