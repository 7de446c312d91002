"""Where a controller meets the plant: what it is told, and how its answer is checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.kernel.answers import Answers
from cosim.kernel.blanks import Blanks
from cosim.kernel.cursor import Cursor
from cosim.kernel.forecasts import Forecaster, stacked
from cosim.kernel.network import Channel, Mailbox
from cosim.kernel.run import Runs
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Agent, Controller, Observation


class Station:
    """An instance of a controller, wired to the sensors and the inverters of its cases.

    It has one case unless it is batched.
    """

    def __init__(
        self, controller: Controller, wiring: Wiring, now: Cursor, runs: Runs, cases: Sequence[int]
    ) -> None:
        self.controller, self.wiring, self.cases, self._now = controller, wiring, cases, now
        self.answers = Answers(controller, wiring, now, runs, cases)
        self._uplink: Channel | None = None
        self._is_batched, self._has_heard = controller.batched, False
        self._own = np.array(cases) if self._is_batched else cases[0]
        self._blanks = Blanks(wiring, cases, self._is_batched, is_remote=False)
        self._fill = self._blanks.filler(*wiring.pairs.T)
        self._forecasters = []
        if runs[0].world.sections.forecast:
            self._forecasters = [Forecaster(runs[case].world, wiring) for case in cases]
        self._head = dict(wiring.parts)["head_p_kw"].start if wiring.has_head else None
        controller._sink = runs.sink(cases, self._is_batched, wiring.number)

    def listen_to(self, uplink: Channel) -> None:
        """Observe what it holds, in place of the sensors. Its entries are an observation's."""
        self._uplink, entries = uplink, np.arange(self.wiring.size)
        self._blanks = Blanks(self.wiring, self.cases, self._is_batched, is_remote=True)
        self._fill = self._blanks.filler(entries, entries)

    def observe(self) -> Observation | None:
        """None until a controller behind the network has heard from every sensor."""
        stack, index, uplink, blanks = self._now.block, self._now.index, self._uplink, self._blanks
        if uplink is None:
            number, obs = next(blanks.numbered)
            self._fill(stack.table, index, blanks.values, number)
        elif self._has_heard or uplink.has_heard(self.cases):
            self._has_heard = True
            number, obs = next(blanks.numbered)
            self._fill(uplink.held[:, None], 0, blanks.values, number)
            self._fill(uplink.age_s(stack.first + index)[:, None], 0, blanks.ages, number)
        else:
            return None
        obs.time_s = stack.time_s[index]
        if self._head is not None:
            if not self._is_batched:
                obs.head_p_kw = blanks.values.item(number, self._head)
                if uplink:
                    obs.head_age_s = blanks.ages.item(number, self._head)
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

    def _input(self, by_case: np.ndarray) -> Any:
        return by_case[self._own] if self._is_batched else by_case.item(self._own)


class AgentStation(Station):
    """The same for an agent, which also has a mailbox."""

    def __init__(self, agent: Agent, *others: Any) -> None:
        super().__init__(agent, *others)
        self.agent, self.mailbox = agent, Mailbox(agent.area.name, self._now)
        agent._post = self.mailbox.post

    def observe(self) -> Observation | None:
        self.agent.inbox = self.mailbox.collect()
        return Station.observe(self)
