"""Where a controller meets the plant: what it is told, and how its answer is checked."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.kernel.block import Block
from cosim.kernel.network import Channel, Mailbox
from cosim.physics.areas import AreaParts, area_of
from cosim.physics.feeder import HEAD_AREA, Feeder
from cosim.physics.linear import LinearModel
from cosim.plugin.controller import Agent, Context, Controller, Model, Observation, Setpoints
from cosim.scenario import Choice, Scenario
from cosim.streams import seed_sequence


class BadCommand(Exception):
    """A controller returned something that no inverter can follow."""


def _read_only(array: np.ndarray) -> np.ndarray:
    copy = array.copy()
    copy.flags.writeable = False
    return copy


class Station:
    """The controller of the whole feeder."""

    area: str | None = None

    def __init__(self, controller: Controller, block: Block, step_s: float) -> None:
        self.controller, self._block, self._step_s = controller, block, step_s
        self.uplink: Channel | None = None
        self._heard_from_all = False
        self._ders = len(controller.context.ders)
        self._p: slice | np.ndarray = slice(0, self._ders)
        self._q: slice | np.ndarray = slice(self._ders, None)
        self._no_age = [
            _read_only(np.zeros(size)) for size in (len(controller.context.nodes), self._ders)
        ]
        controller._sink = partial(block.record, None)

    def observe(self) -> Observation | None:
        """None until the controller has heard from every sensor."""
        block, index = self._block, self._block.index
        columns, grid = block.columns, block.columns.grid
        if self.uplink is None:
            measured = block.true[index] + block.noise[index]
            voltage_age_s, der_age_s = self._no_age
            head_age_s = 0.0
        else:
            self._heard_from_all = self._heard_from_all or self.uplink.held_row.min() >= 0
            if not self._heard_from_all:
                return None
            measured = self.uplink.held.copy()
            age_s = (block.first + index - self.uplink.held_row) * self._step_s
            voltage_age_s, der_age_s = age_s[grid.voltage], age_s[columns.der_p]
            head_age_s = age_s.item(grid.head_p)
        setpoint_kw = block.head_setpoint_kw[index]
        return Observation(
            block.time_s[index],
            measured[grid.voltage],
            measured[columns.available],
            measured[columns.der_p],
            measured[columns.der_q],
            measured.item(grid.head_p),
            None if math.isnan(setpoint_kw) else setpoint_kw,
            measured[grid.tie_p],
            measured[grid.tie_q],
            voltage_age_s,
            der_age_s,
            head_age_s,
        )

    def accept(self, answer: object, command: np.ndarray) -> None:
        """Put the answer into this controller's part of `command`."""
        if not isinstance(answer, Setpoints):
            raise BadCommand(f"step() returned {type(answer).__name__}. Return cosim.Setpoints")
        p, q = self._vector("p_kw", answer.p_kw), self._vector("q_kvar", answer.q_kvar)
        if not math.isfinite(p.dot(p) + q.dot(q)):
            name, values = ("q_kvar", q) if math.isfinite(p.dot(p)) else ("p_kw", p)
            der = int(np.argmax(np.nan_to_num(abs(values), nan=np.inf, posinf=np.inf)))
            raise BadCommand(
                f"step() returned {name} = {'NaN' if np.isnan(values[der]) else values[der]} "
                f"for inverter {self.controller.context.ders[der]!r}. Return finite numbers"
            )
        command[self._p], command[self._q] = p, q

    def _vector(self, name: str, value: Any) -> np.ndarray:
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise BadCommand(f"step() returned {name} of type {values.dtype}. Return real numbers")
        if values.shape == (self._ders,):
            return values
        if values.ndim == 0:
            return np.full(self._ders, values)
        raise BadCommand(
            f"step() returned {name} of shape {values.shape}. "
            f"Return one value for each inverter, shape ({self._ders},)"
        )


class AreaStation(Station):
    """The agent of one area. Its own sensors and inverters are wired directly."""

    def __init__(
        self, agent: Agent, block: Block, parts: AreaParts, number: int, period_steps: int
    ) -> None:
        super().__init__(agent, block, 0.0)
        self.agent, self.area = agent, parts.name
        self.mailbox = Mailbox(parts.name, period_steps)
        columns, grid = block.columns, block.columns.grid
        self._p, self._q = parts.ders, parts.ders + columns.der_q.start - columns.der_p.start
        own = [
            parts.nodes,
            *(
                part.start + parts.ders
                for part in (columns.available, columns.der_p, columns.der_q)
            ),
        ]
        ties = np.flatnonzero(parts.ties.any(axis=0))
        own += [np.r_[grid.tie_p.start + ties, grid.tie_q.start + ties]]
        own += [np.array([grid.head_p] * (parts.name == HEAD_AREA), dtype=int)]
        self._own = np.concatenate(own)
        ends = np.cumsum([0, *map(len, own)]).tolist()
        self._parts = [slice(*pair) for pair in pairwise(ends[:6])]
        self._add_ties = np.kron(np.eye(2), parts.ties[:, ties])
        self._ties = len(parts.ties)
        agent._sink = partial(block.record, number)
        agent._post = self._post

    def observe(self) -> Observation:
        block, index = self._block, self._block.index
        measured = (block.true[index] + block.noise[index]).take(self._own)
        voltage, available, der_p, der_q, ties = self._parts
        flows = self._add_ties.dot(measured[ties])
        head_kw = setpoint_kw = None
        if self.area == HEAD_AREA:
            head_kw = measured.item(-1)
            if not math.isnan(block.head_setpoint_kw[index]):
                setpoint_kw = block.head_setpoint_kw[index]
        self.agent.inbox = self.mailbox.collect(block.first + index)
        return Observation(
            block.time_s[index],
            measured[voltage],
            measured[available],
            measured[der_p],
            measured[der_q],
            head_kw,
            setpoint_kw,
            flows[: self._ties],
            flows[self._ties :],
            self._no_age[0],
            self._no_age[1],
            0.0,
        )

    def _post(self, neighbour: str, payload: Any) -> None:
        block, index = self._block, self._block.index
        self.mailbox.post(block.first + index, index, block.time_s[index], neighbour, payload)


def make_stations(scenario: Scenario, feeder: Feeder, label: str, block: Block) -> list[Station]:
    choice, timeline = scenario.controllers[label], scenario.timeline
    context = _Contexts(scenario, feeder, choice)
    if not issubclass(choice.entry.cls, Agent):
        whole = context.of(label, np.arange(len(feeder.nodes)), np.arange(len(feeder.ders)))
        return [Station(choice.make(whole), block, timeline.step_s)]
    stations: list[Station] = []
    for number, name in enumerate(feeder.areas):
        parts = AreaParts(feeder, name)
        own = context.of(f"{label}/{name}", parts.nodes, parts.ders)
        agent = choice.make(own, area_of(context.model, parts))
        stations.append(AreaStation(agent, block, parts, number, timeline.steps(choice.period_s)))
    return stations


class _Contexts:
    """Makes the contexts of one run, from a model that no other run shares."""

    def __init__(self, scenario: Scenario, feeder: Feeder, choice: Choice) -> None:
        self._scenario, self._feeder, self._choice = scenario, feeder, choice
        self.model = LinearModel(feeder)
        nodes, head = np.arange(len(feeder.nodes)), np.array([feeder.readings.head_p])
        self._voltage_norm = self.model.sensitivity(nodes, feeder.ders).norm
        self._head = self.model.sensitivity(head, feeder.ders).toarray().reshape(2, -1)
        self._no_load = self.model.solve(
            *(np.zeros(2 * len(d)) for d in (feeder.ders, feeder.loads))
        )

    def of(self, name: str, nodes: np.ndarray, ders: np.ndarray) -> Context:
        feeder, sections = self._feeder, self._scenario.sections
        timeline, network = self._scenario.timeline, sections.network
        remote = not self._choice.entry.cls.local
        delay_steps = timeline.steps_up(network.delay) + timeline.steps_up(network.jitter)
        return Context(
            nodes=tuple(feeder.nodes.names[node] for node in nodes),
            ders=tuple(feeder.ders.names[der] for der in ders),
            der_nodes=_read_only(np.searchsorted(nodes, feeder.der_nodes[ders])),
            rating_kva=_read_only(feeder.ders.rating_kva[ders]),
            limits=sections.limits.model_copy(),
            cost=sections.cost.model_copy(),
            model=Model(
                no_load_pu=self._no_load[nodes],
                voltage=self.model.sensitivity(nodes, feeder.ders.take(ders)),
                head=self._head[:, ders].ravel(),
                voltage_norm=self._voltage_norm,
                head_norm=float(np.linalg.norm(self._head)),
                largest_kva=float(feeder.ders.rating_kva.max(initial=0)),
            ),
            period_s=self._choice.period_s,
            delay_s=remote * delay_steps * timeline.step_s,
            loss=remote * network.loss,
            rng=np.random.default_rng(seed_sequence(sections.seed, f"controllers/{name}")),
        )
