"""Where a controller meets the plant: what it is told, and how its answer is checked."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from operator import itemgetter
from typing import Any

import numpy as np

from cosim.jit import compiled_in_place
from cosim.kernel.answers import Answers
from cosim.kernel.cursor import Cursor
from cosim.kernel.forecasts import Forecaster, stacked
from cosim.kernel.network import Channel, Mailbox
from cosim.kernel.run import Runs
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Agent, Controller, Observation

_FIELDS = [field.name for field in fields(Observation)]


@compiled_in_place
def _sense(table: np.ndarray, row: int, wires: np.ndarray, shown: np.ndarray) -> None:
    """Each of `wires` adds to an entry of `shown` one case's value in a column of the row."""
    for k in range(len(wires)):
        shown[wires[k, 0]] += table[wires[k, 1], row, wires[k, 2]]


def _fresh(shape: tuple[int, ...]) -> np.ndarray:
    """The ages where there is no network. All observations share them."""
    age_s = np.zeros(shape)
    age_s.flags.writeable = False
    return age_s


class Station:
    """An instance of a controller, wired to the sensors and the inverters of its cases.

    It has one case unless it is batched. An observation's arrays lie one after another in one new
    vector, each as [case, entry] if it is.
    """

    def __init__(
        self, controller: Controller, wiring: Wiring, now: Cursor, runs: Runs, cases: Sequence[int]
    ) -> None:
        self.controller, self.wiring, self.cases, self._now = controller, wiring, cases, now
        self.answers = Answers(controller, wiring, now, runs, cases)
        self.uplink: Channel | None = None
        self._is_batched, self._has_heard = controller.batched, False
        self._own = np.array(cases) if self._is_batched else cases[0]
        self._size = len(cases) * wiring.size
        self._wires = self._wires_to(*wiring.pairs.T)
        self._held_wires = self._wires_to(*np.tile(np.arange(wiring.size), (2, 1)))
        self._forecasters = []
        if runs[0].world.sections.forecast:
            self._forecasters = [Forecaster(runs[case].world, wiring) for case in cases]

        lead = (len(cases),) * self._is_batched
        arrays = [(name, float, (*lead, at.stop - at.start)) for name, at in wiring.parts]
        self._layout = np.dtype(arrays)
        keys: dict[str, Any] = {name: name if lead else at for name, at in wiring.parts}
        self._shown = itemgetter(*(keys[name] for name in wiring.shown))
        self._ages = [(age, keys[name]) for name, age in wiring.ages.items()]
        self._head = keys["head_p_kw"] if wiring.has_head else None
        blank: dict[str, Any] = {"head_age_s": _fresh(lead) if lead else 0.0}
        for name, age in wiring.ages.items():
            blank[age] = _fresh(self._layout[name].shape)
        others = [name for name in _FIELDS[1:] if name not in wiring.shown]
        self._others = tuple(blank.get(name) for name in others)
        self._in_order = itemgetter(*map([*wiring.shown, *others].index, _FIELDS[1:]))
        """From the arrays that are shown and then the others, the fields that follow the time."""
        controller._sink = runs.sink(cases, self._is_batched, wiring.number)

    def observe(self) -> Observation | None:
        """None until a controller behind the network has heard from every sensor."""
        stack, index, uplink = self._now.block, self._now.index, self.uplink
        if uplink is None:
            measured = self._gather(stack.measured, index, self._wires)
        elif self._has_heard or uplink.has_heard(self.cases):
            self._has_heard = True
            measured = self._gather(uplink.held[:, None], 0, self._held_wires)
        else:
            return None
        obs = Observation(
            stack.time_s[index], *self._in_order(self._shown(measured) + self._others)
        )
        if uplink:
            age_s = self._gather(uplink.age_s(stack.first + index)[:, None], 0, self._held_wires)
            for name, key in self._ages:
                setattr(obs, name, age_s[key])
            obs.head_age_s = self._one_each(age_s[self._head])
        if self._head is not None:
            obs.head_p_kw = self._one_each(measured[self._head])
            if stack.has_setpoint[index]:
                kw = self._input(stack.head_setpoint_kw[index])
                obs.head_setpoint_kw = None if np.isnan(kw).all() else kw
        if stack.price is not None:
            obs.price = self._input(stack.price[index])
        if self._forecasters:
            pairs = zip(self._forecasters, self.cases, strict=True)
            forecasts = [own.at(stack.blocks[case].inputs, self._now.row) for own, case in pairs]
            obs.forecast = stacked(forecasts) if self._is_batched else forecasts[0]
        return obs

    def _gather(self, table: np.ndarray, row: int, wires: np.ndarray) -> np.ndarray:
        """Something in which the keys of `_shown` find the arrays."""
        vector = np.zeros(self._size)
        _sense(table, row, wires, vector)
        return np.ndarray((), self._layout, vector) if self._is_batched else vector

    def _one_each(self, values: np.ndarray) -> Any:
        """Of a quantity with one entry: [case], or a number."""
        return values[:, 0] if self._is_batched else values.item()

    def _input(self, by_case: np.ndarray) -> Any:
        return by_case[self._own] if self._is_batched else by_case.item(self._own)

    def _wires_to(self, entries: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For every case, wires that add these columns to these entries of its measurements."""
        starts = np.array([at.start for _, at in self.wiring.parts])
        widths = np.diff(starts, append=self.wiring.size)
        part = np.repeat(np.arange(len(starts)), widths)[entries]
        start, width, count = starts[part], widths[part], len(self.cases)
        return np.concatenate(
            [
                np.c_[count * start + number * width + entries - start, 0 * columns + case, columns]
                for number, case in enumerate(self.cases)
            ]
        ).astype(np.uint32)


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
