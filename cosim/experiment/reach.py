"""Telling the user when no command could have met the limits, so that no controller is blamed."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from cosim.clock import format_clock
from cosim.errors import RunError
from cosim.experiment.instant import Offer, Optimizer
from cosim.experiment.response import Response
from cosim.kernel.inputs import Inputs
from cosim.kernel.run import Outcome
from cosim.kernel.world import World
from cosim.trace.metrics import BEYOND_PU

LASTING_S = 10.0
"""A shorter violation is not looked into."""
FIRST_WAIT_ROWS = 120
"""After a violation that could have been mended, so many rows pass before the next look..."""
WORSE = 1.5
"""...unless the violation grows to this multiple of any that was looked into."""

Run = dict[str, np.ndarray]


@dataclass
class _Watch:
    """Of one run. It counts in rows, so that the sizes of blocks change nothing."""

    last_within: int = -1
    next_look: int = 0
    wait: int = FIRST_WAIT_ROWS
    worst_pu: float = 0.0
    known: np.ndarray | None = None
    """The last P and Q that a search found to meet the limits."""


class Reach:
    """Warns once for each run. It asks the AC power flow, and never the run's own grid."""

    def __init__(self, world: World) -> None:
        self._world, self._lasting = world, world.timeline.steps_up(LASTING_S)
        self._watches = {label: _Watch() for label in world.scenario.controllers}
        if not len(world.feeder.ders):  # No controller could be blamed.
            self.hush()
        self.response = cache(partial(Response, world, None))
        """Made at the first look. The cases of a batch can share one."""

    @property
    def has_warned(self) -> bool:
        return not self._watches

    def hush(self) -> None:
        self._watches.clear()

    def watch(self, inputs: Inputs, outcomes: dict[str, Outcome]) -> None:
        for label, outcome in outcomes.items():
            if label in self._watches and outcome.series:
                run = {name: series.values for name, series in outcome.series.items()}
                if len(run["cost"]) and (text := self._look_through(label, inputs, run)):
                    del self._watches[label]
                    warnings.warn(f"run {label!r}: {text}", stacklevel=2)

    def _look_through(self, label: str, inputs: Inputs, run: Run) -> str | None:
        watch, excess_pu = self._watches[label], self._excess_pu(run)
        rows = inputs.first + np.arange(len(excess_pu))
        within = np.maximum.accumulate(np.where(excess_pu > BEYOND_PU, watch.last_within, rows))
        watch.last_within = within.item(-1)
        is_open = rows - within >= self._lasting
        if self._world.scenario.controllers[label].entry.cls.local:
            is_open &= run["cost"] > 0  # Such a rule may not try at all.
        while (
            is_due := is_open & ((rows >= watch.next_look) | (excess_pu > WORSE * watch.worst_pu))
        ).any():
            row = int(np.argmax(is_due))
            with suppress(RunError):  # With no answer there is nothing to say.
                if text := self._look_at(label, inputs, run, row):
                    return text
            is_open[: row + 1] = False
            watch.next_look = rows.item(row) + watch.wait
            watch.worst_pu = max(watch.worst_pu, excess_pu.item(row))
        return None

    def _excess_pu(self, run: Run) -> np.ndarray:
        """[row]: how far the worst voltage or watched loading is past its limit."""
        limits, watched = self._world.sections.limits, self._world.sites["branch"].sensed
        excess_pu = run.get("excess_pu")
        if excess_pu is None:
            over, under = run["v_max_pu"] - limits.v_max_pu, limits.v_min_pu - run["v_min_pu"]
            excess_pu = np.maximum(over, under)
        if len(watched):
            loading = run["loading_pu"][:, watched].max(axis=1)
            excess_pu = np.maximum(excess_pu, loading - limits.loading_pu)
        return excess_pu

    def _look_at(self, label: str, inputs: Inputs, run: Run, row: int) -> str | None:
        """What to say, if the limits were out of reach at this row of the block."""
        watch, response = self._watches[label], self.response()
        response.move_to(inputs, row)
        offer, optimizer = self._offer(label, inputs, run, row), Optimizer(self._world, response)
        der = np.concatenate((run["der_p_kw"][row], run["der_q_kvar"][row]), dtype=float)
        delivered = response.measure(der)
        error = self._error(delivered, run, row)
        optimizer.allow_for(error)
        trials = [offer.idle()] + ([] if watch.known is None else [offer.within(watch.known)])
        for der in trials:
            with suppress(RunError):
                if optimizer.excess(response.measure(der)).max() <= BEYOND_PU:
                    return None
        watch.wait *= 2  # A search is dear, so a run makes few.
        best = optimizer.solve(offer)
        excess, levels = optimizer.excess(best.values), response.levels(best.values) + error
        # On a grid that is not the power flow, the error may change on the way there.
        doubt = np.minimum(abs(error), abs(levels - response.levels(delivered) - error))
        worst = int(np.argmax(excess - doubt))
        if best.is_feasible or excess[worst] - doubt[worst] <= BEYOND_PU:
            watch.known = best.der
            return None
        when = format_clock(self._world.timeline.time_s(inputs.first + row, 1).item())
        mend = (
            "No controller can avoid all of this run's violation: widen the limits, or add "
            "inverters or devices"
        )
        if self._leaves_devices_alone(label):
            mend = (
                "This controller leaves the devices alone: one with controls_devices may do better"
            )
        return (
            f"the limits were out of reach at {when}. The commands that break them least leave "
            f"{self._described(worst, levels[worst])}. {mend}"
        )

    def _leaves_devices_alone(self, label: str) -> bool:
        cls = self._world.scenario.controllers[label].entry.cls
        return bool(self._world.feeder.fleet) and not cls.controls_devices

    def _offer(self, label: str, inputs: Inputs, run: Run, row: int) -> Offer:
        world, available = self._world, inputs.p_available_kw[row].astype(float)
        state = world.events.state(inputs.first + row)
        if not world.feeder.fleet:
            return Offer.of(state, 0 * available, available, available)
        names = ("p_min_kw", "p_max_kw", "p_preferred_kw")
        offer = Offer.of(state, *(run[name][row].astype(float) for name in names))
        if not self._leaves_devices_alone(label):
            return offer
        return offer._replace(free=offer.free[offer.free < world.feeder.pv_count])

    def _error(self, values: np.ndarray, run: Run, row: int) -> np.ndarray:
        """The run's true voltages and loadings less the power flow's, laid out as an excess."""
        response, head = self.response(), self.response().head
        by_phase = np.zeros(len(self._world.phases))
        if len(response.phase):
            np.maximum.at(by_phase, response.phase, response.loading(values))
            by_phase = run["loading_pu"][row] - by_phase
        return np.hstack((run["voltage_pu"][row] - values[:head], 0.0, by_phase[response.phase]))

    def _described(self, limit: int, level_pu: float) -> str:
        world, head = self._world, self.response().head
        if limit < head:
            bound_pu = np.clip(level_pu, world.v_min_pu[limit], world.v_max_pu[limit])
            node = world.feeder.nodes.names[limit]
            return f"the node {node!r} at {level_pu:.4f} pu, against a limit of {bound_pu:g}"
        phase = self.response().phase[limit - head - 1]
        branch = world.feeder.branches.names[world.phases.branch[phase]]
        return f"the branch {branch!r} at {level_pu:.1%} of its rating"
