"""Where a controller meets the plant: what it is told, and how its answer is checked."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from cosim.clock import format_clock
from cosim.jit import compiled_in_place
from cosim.kernel.cursor import Cursor
from cosim.kernel.failures import BadAnswer
from cosim.kernel.forecasts import Forecaster
from cosim.kernel.network import Channel, Mailbox
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Agent, Controller, Observation, Setpoints

_FLOAT = np.dtype(float)
_LARGEST_STORED = float(np.finfo(np.float32).max)
SOLVER_ROUNDING = 1e-4
"""A P this share of the rating below zero is a solver's zero, and no wish to draw power."""
_FINE, _NEGATIVE, _NOT_FINITE = range(3)


@compiled_in_place
def _sense(block: np.ndarray, row: int, pairs: np.ndarray, measured: np.ndarray) -> None:
    """Each of `pairs` adds a column of the row to an entry of `measured`."""
    for k in range(len(pairs)):
        measured[pairs[k, 0]] += block[row, pairs[k, 1]]


@compiled_in_place
def _place(
    p: np.ndarray, q: np.ndarray, ders: np.ndarray, floor: np.ndarray, command: np.ndarray
) -> int:
    """Copy P and Q to their places in `command`. Returns the worst that is wrong with them."""
    verdict = _FINE
    for k in range(len(ders)):
        command[ders[k]], command[len(command) // 2 + ders[k]] = p[k], q[k]
        if not (math.isfinite(p[k]) and math.isfinite(q[k])):
            return _NOT_FINITE
        if p[k] < floor[k]:
            verdict = _NEGATIVE
    return verdict


@compiled_in_place
def _round_as_stored(command: np.ndarray) -> None:
    for k in range(len(command)):
        if abs(command[k]) > _LARGEST_STORED:
            command[k] = math.copysign(_LARGEST_STORED, command[k])
        command[k] = np.float32(command[k])


class Station:
    """A controller, wired to the sensors and the inverters of its part of the feeder."""

    def __init__(
        self,
        controller: Controller,
        wiring: Wiring,
        now: Cursor,
        record: Callable[..., None],
        warn: Callable[[str], None],
    ) -> None:
        self.controller, self.wiring, self._now, self._warn = controller, wiring, now, warn
        self.uplink: Channel | None = None
        self.forecaster: Forecaster | None = None
        self._ders, self._shape = wiring.entries["der"], wiring.entries["der"].shape
        context = controller.context
        self._floor_kw = np.where(context.is_device, -np.inf, -SOLVER_ROUNDING * context.rating_kva)
        self._alone_kw = np.where(context.is_device, np.nan, context.rating_kva.astype(np.float32))
        fresh = {name: np.broadcast_to(0.0, at.stop - at.start) for name, at in wiring.ages}
        fresh["head_age_s"] = 0.0  # type: ignore[assignment]
        self._blank = [fresh.get(field.name) for field in fields(Observation)[1:]]
        controller._sink = partial(record, wiring.number)

    def observe(self) -> Observation | None:
        """None until a controller behind the network has heard from every sensor."""
        block, index, wiring, uplink = self._now.block, self._now.index, self.wiring, self.uplink
        obs = Observation(block.time_s[index], *self._blank)  # type: ignore[arg-type]
        if uplink is None:
            measured = np.zeros(wiring.size)
            _sense(block.measured, index, wiring.pairs, measured)
        elif uplink.is_complete():
            measured, age_s = uplink.held.copy(), uplink.age_s(block.first + index)
            for name, where in wiring.ages:
                setattr(obs, name, age_s[where])
            obs.head_age_s = age_s.item(wiring.head or 0)  # A central controller has the head.
        else:
            return None
        for name, where in wiring.shown:
            setattr(obs, name, measured[where])
        if wiring.head is not None:
            obs.head_p_kw = measured.item(wiring.head)
            setpoint_kw = block.inputs.head_setpoint_kw.item(index)
            obs.head_setpoint_kw = None if math.isnan(setpoint_kw) else setpoint_kw
        if block.inputs.price is not None:
            obs.price = block.inputs.price.item(index)
        if self.forecaster:
            obs.forecast = self.forecaster.at(block.inputs, block.first + index)
        return obs

    def accept(self, answer: object, command: np.ndarray) -> None:
        """Put the answer into this controller's part of `command`."""
        if not isinstance(answer, Setpoints):
            raise BadAnswer(f"step() returned {type(answer).__name__}. Return cosim.Setpoints")
        p, q = self._vector("p_kw", answer.p_kw), self._vector("q_kvar", answer.q_kvar)
        if verdict := _place(p, q, self._ders, self._floor_kw, command):
            self._object(verdict, p, q)
        if self.controller.replays_from_commands:
            _round_as_stored(command)
        if answer.alone is not False:
            self._leave_alone(np.asarray(answer.alone), command)

    def _leave_alone(self, alone: np.ndarray, command: np.ndarray) -> None:
        if alone.dtype != bool or alone.shape not in (self._shape, ()):
            raise BadAnswer(
                f"step() returned alone of type {alone.dtype} and shape {alone.shape}. "
                f"Return true or false for each inverter, shape {self._shape}"
            )
        command[self._ders] = np.where(alone, self._alone_kw, command[self._ders])

    def _object(self, verdict: int, p: np.ndarray, q: np.ndarray) -> None:
        names = self.controller.context.ders
        if verdict == _NOT_FINITE:
            name, values = ("q_kvar", q) if np.isfinite(p).all() else ("p_kw", p)
            der = int(np.argmin(np.isfinite(values)))
            raise BadAnswer(
                f"step() returned {name} = {'NaN' if np.isnan(values[der]) else values[der]} "
                f"for inverter {names[der]!r}. Return finite numbers"
            )
        der = int(np.argmax(p < self._floor_kw))
        self._floor_kw = np.full(self._shape, -np.inf)
        self._warn(
            f"commanded a negative P, {p[der]:.4g} kW, to the PV inverter {names[der]!r} at "
            f"{format_clock(self._now.time_s)}. PV cannot draw power, so it gives 0 instead. "
            "P is positive when injected"
        )

    def _vector(self, name: str, value: Any) -> np.ndarray:
        if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == self._shape:
            return value
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise BadAnswer(f"step() returned {name} of type {values.dtype}. Return real numbers")
        if values.shape not in (self._shape, ()):
            raise BadAnswer(
                f"step() returned {name} of shape {values.shape}. "
                f"Return one value for each inverter, shape {self._shape}"
            )
        return np.full(self._shape, values, dtype=float)


class AgentStation(Station):
    """The same for an agent, which also has a mailbox."""

    def __init__(self, agent: Agent, *others: Any) -> None:
        super().__init__(agent, *others)
        self.agent, self.mailbox = agent, Mailbox(agent.area.name)
        agent._post = self._post

    def observe(self) -> Observation | None:
        self.agent.inbox = self.mailbox.collect(self._now.block.first + self._now.index)
        return Station.observe(self)

    def _post(self, to: str | Iterable[str], payload: Any) -> None:
        block, index = self._now.block, self._now.index
        self.mailbox.post(block.first + index, index, block.time_s[index], to, payload)
