"""Where a controller meets the plant: what it is told, and how its answer is checked."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np

from cosim.jit import bound, compiled_in_place
from cosim.kernel.answers import Answers
from cosim.kernel.cursor import Cursor
from cosim.kernel.forecasts import Forecaster, stacked
from cosim.kernel.network import Channel, Mailbox
from cosim.kernel.run import Runs
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Agent, Controller, Observation

_FIELDS = [field.name for field in fields(Observation)]
CHUNK_VALUES = 65_536
MOST_CHUNK_ROWS = 64
"""Observations are made so many at a time. One that a controller keeps holds its chunk's memory."""


@compiled_in_place
def _sense(wires: np.ndarray, table: np.ndarray, row: int, shown: np.ndarray, number: int) -> None:
    """Each of `wires` adds to an entry of `shown[number]` a case's value in a column of the row."""
    vector = shown[number]
    for k in range(len(wires)):
        vector[wires[k, 0]] += table[wires[k, 1], row, wires[k, 2]]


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
        self._sense = self._sensing(*wiring.pairs.T)
        self._forecasters = []
        if runs[0].world.sections.forecast:
            self._forecasters = [Forecaster(runs[case].world, wiring) for case in cases]
        self._head = dict(wiring.parts)["head_p_kw"].start if wiring.has_head else None
        self._blanks = chain.from_iterable(iter(self._blank_chunk, None))
        controller._sink = runs.sink(cases, self._is_batched, wiring.number)

    def observe(self) -> Observation | None:
        """None until a controller behind the network has heard from every sensor."""
        stack, index, uplink = self._now.block, self._now.index, self.uplink
        if uplink is None:
            number, obs = next(self._blanks)
            self._sense(stack.table, index, self._shown, number)
        elif self._has_heard or uplink.has_heard(self.cases):
            self._has_heard = True
            number, obs = next(self._blanks)
            self._sense_held(uplink.held[:, None], 0, self._shown, number)
            self._sense_held(uplink.age_s(stack.first + index)[:, None], 0, self._ages, number)
        else:
            return None
        obs.time_s = stack.time_s[index]
        if self._head is not None:
            if not self._is_batched:
                obs.head_p_kw = self._shown.item(number, self._head)
                if uplink:
                    obs.head_age_s = self._ages.item(number, self._head)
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

    @cached_property
    def _sense_held(self) -> Callable[..., None]:
        """From what the uplink holds, whose entries are already those of an observation."""
        return self._sensing(*np.tile(np.arange(self.wiring.size), (2, 1)))

    def _blank_chunk(self) -> Iterator[tuple[int, Observation]]:
        """Numbered observations, whose arrays are views of the rows of `_shown` and `_ages`."""
        wiring, count = self.wiring, len(self.cases)
        rows = min(MOST_CHUNK_ROWS, 1 + CHUNK_VALUES // (count * wiring.size or 1))
        lead, parts = (count,) * self._is_batched, dict(wiring.parts)

        def views(table: np.ndarray, name: str, has_axis: bool = True) -> np.ndarray:
            at = parts[name]
            shape = (rows, *lead, *[at.stop - at.start] * has_axis)
            return table[:, count * at.start : count * at.stop].reshape(shape)

        self._shown = np.zeros((rows, count * wiring.size))
        by_field: dict[str, Iterable[Any]] = {
            name: views(self._shown, name) for name in wiring.shown
        }
        by_field["head_age_s"] = repeat(_fresh(lead) if lead else 0.0)
        if lead:
            by_field["head_p_kw"] = views(self._shown, "head_p_kw", has_axis=False)
        if self.uplink:
            self._ages = np.zeros(self._shown.shape)
            by_field |= {age: views(self._ages, name) for name, age in wiring.ages.items()}
            if lead:
                by_field["head_age_s"] = views(self._ages, "head_p_kw", has_axis=False)
        else:
            for name, age in wiring.ages.items():
                by_field[age] = repeat(_fresh((*lead, parts[name].stop - parts[name].start)))
        return enumerate(map(Observation, *(by_field.get(name, repeat(None)) for name in _FIELDS)))

    def _input(self, by_case: np.ndarray) -> Any:
        return by_case[self._own] if self._is_batched else by_case.item(self._own)

    def _sensing(self, entries: np.ndarray, columns: np.ndarray) -> Callable[..., None]:
        """`_sense` with wires that add these columns to these entries, in every case."""
        starts = np.array([at.start for _, at in self.wiring.parts])
        widths = np.diff(starts, append=self.wiring.size)
        part = np.repeat(np.arange(len(starts)), widths)[entries]
        start, width, count = starts[part], widths[part], len(self.cases)
        wires = [
            np.c_[count * start + number * width + entries - start, 0 * columns + case, columns]
            for number, case in enumerate(self.cases)
        ]
        then = "float64[:, :, ::1], intp, float64[:, ::1], intp"
        return bound(_sense, np.ascontiguousarray(np.concatenate(wires), np.uint32), then=then)


class AgentStation(Station):
    """The same for an agent, which also has a mailbox."""

    def __init__(self, agent: Agent, *others: Any) -> None:
        super().__init__(agent, *others)
        self.agent, self.mailbox = agent, Mailbox(agent.area.name, self._now)
        agent._post = self.mailbox.post

    def observe(self) -> Observation | None:
        self.agent.inbox = self.mailbox.collect()
        return Station.observe(self)
