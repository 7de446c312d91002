"""A loop whose controller is the caller: it pauses at each row that wants an answer."""

import copy
import math
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.errors import InputError, RunError
from cosim.experiment.experiment import Experiment, batch_rows
from cosim.experiment.scorekeeping import Scorekeeper
from cosim.kernel.failures import BadAnswer
from cosim.kernel.loop import Loop
from cosim.kernel.stack import Stack
from cosim.plugin.controller import Controller, Observation, Setpoints
from cosim.plugin.metric import Rows
from cosim.trace import layout

LABEL = "outside"
FIRST_BLOCK_ROWS = 64
GROWTH = 4
"""A block is at most this many times the rows so far, so that a short episode prepares few."""
Part = tuple[Stack, slice]
"""Some consecutive rows of a block."""


class Outside(Controller):
    """Holds the caller's place in the loop. It is asked only if the caller never answers."""

    controls_devices = True
    replays_from_commands = True

    def step(self, obs: Observation) -> Setpoints:
        return Setpoints(0.0, 0.0, alone=True)


class Stepper:
    """Of a batch of cases, whose controller is an `Outside`. It starts at the first observation.

    A case that fails is marked in `loop.runs`. The rest go on.
    """

    def __init__(
        self,
        cases: Sequence[Experiment],
        resources: ExitStack,
        output: Path | None = None,
        force: bool = False,
    ) -> None:
        """It closes `resources` at its end. `output` is for the trace of a single case."""
        scenario = cases[0].scenario
        self.cases, self._force, self._rows = cases, force, scenario.timeline.rows
        self.period = scenario.timeline.steps(scenario.controllers[LABEL].period_s)
        self._keepers = [Scorekeeper(case.scenario, LABEL) for case in cases]
        self._block_rows, self._status = batch_rows(cases), layout.RUNNING
        with resources:
            self.loop: Loop = cases[0].open_loop(LABEL, cases[1:], for_a_trace=bool(output))
            if self.loop.has_failed:
                raise RunError(self.loop.runs[0].error)
            if output:
                cases[0].check_room(output)
            self._checked = np.zeros((len(cases), 2 * len(cases[0].feeder.ders)))
            self.row, self._stack = -1, self._begin(0)
            """The last row that has been solved, and the block that holds it."""
            self.recording = cases[0].record(output) if output else None
            self._resources = resources.pop_all()
        weakref.finalize(self, self._resources.close)  # Before Python starts to shut down.
        self._answered = 0
        self.observations: list[Observation | None] = [None]
        """Of each instance of the controller."""
        self._go_to(0)
        while not all(self.observations) and not self.done:  # Until every sensor has been heard.
            self._go_to(self.row + self.period)

    @property
    def done(self) -> bool:
        return self._status != layout.RUNNING

    @property
    def periods_left(self) -> int:
        """As of the last command, whose own period counts."""
        return math.ceil((self._rows - 1 - self._answered) / self.period)

    @property
    def has_warned(self) -> bool:
        """Of an overload, or of limits out of reach."""
        return self.loop.runs[0].has_warned_of_overload or self.cases[0].reach.has_warned

    def hush(self, first: int = 0) -> None:
        """Give neither warning for the cases from this one on."""
        for case in range(first, len(self.cases)):
            self.loop.runs[case].has_warned_of_overload = True
            self.cases[case].reach.hush()

    def step(self, commands: Sequence[Setpoints]) -> list[Part]:
        """With a command for each instance. Returns the rows that follow, for one period."""
        if self.done:
            raise InputError("this simulation is done. Make a new one for another episode")
        for station, setpoints in zip(self.loop.stations, commands, strict=True):
            try:
                station.answers.accept(setpoints, self._checked)
            except BadAnswer as error:
                problem = str(error).replace("step() returned", "step() was given")
                raise InputError(problem.replace(". Return", ". Give")) from None
        self.loop.given, self._answered = self._checked.copy(), self.row
        return self._go_to(self.row + self.period)

    def metrics(self, case: int) -> dict[str, object]:
        keeper, run = self._keepers[case], self.loop.runs[case]
        if rows := self._solved():
            keeper = copy.deepcopy(keeper)
            keeper.add(self._stack.blocks[case].inputs, self.loop.series(case, rows))
        if run.error:
            return keeper.row(layout.FAILED, str(run.error))
        return keeper.row(self._status)

    def close(self) -> None:
        if self.done:
            return
        is_whole = False
        with self._resources, ExitStack() as ending:
            self._status = layout.INTERRUPTED
            if recording := self.recording:
                ending.callback(recording.publish, self._force)
                ending.callback(lambda: recording.end(is_whole))
            if self._solved():
                self._finish(self._solved())
            if is_whole := self.loop.has_failed or self.row == self._rows - 1:
                self._status = layout.COMPLETE

    def _go_to(self, row: int) -> list[Part]:
        """Simulate up to `row`, or to the end, and observe it. Returns the new rows."""
        row, parts, loop = min(row, self._rows - 1), [], self.loop
        while self.row < row and not loop.has_failed:
            solved, size = self._solved(), len(self._stack.time_s)
            if solved == size:
                self._finish(size)
                if not loop.has_failed:
                    self._stack = self._begin(self.row + 1)
                continue
            last = min(row - self._stack.first, size - 1)
            loop.pause_at(last)
            parts.append((self._stack, slice(solved, last + 1)))
            self.row = self._stack.first + last
        if not (has_failed := loop.has_failed):
            self.observations = [station.observe() for station in loop.stations]
        if has_failed or self.row == self._rows - 1:
            self.close()
        return parts

    def _solved(self) -> int:
        """How many rows of the present block are solved, and not yet handed on."""
        return 0 if self._is_handed_on else self.row + 1 - self._stack.first

    def _begin(self, first: int) -> Stack:
        size = self._block_rows
        count = min(max(GROWTH * first, FIRST_BLOCK_ROWS), size - first % size, self._rows - first)
        self.loop.begin([case.read_inputs(first, count) for case in self.cases])
        self._is_handed_on = False
        return self.loop.now.block

    def _finish(self, rows: int) -> None:
        """Hand the block's first rows on to the scores and the trace."""
        self._is_handed_on, outcomes = True, self.loop.finish(rows)
        for case, keeper, block, outcome in zip(
            self.cases, self._keepers, self._stack.blocks, outcomes, strict=True
        ):
            inputs = replace(block.inputs, **block.inputs.arrays(slice(rows)))  # type: ignore[arg-type]
            samples = case.samples(inputs, {LABEL: outcome})
            keeper.add(inputs, outcome.series, samples)
            if self.recording:
                self.recording.write(inputs, {LABEL: outcome}, samples)


def rows_of(parts: Sequence[Part], case: int) -> Rows:
    """One case's true series over these parts."""
    blocks = [(stack.blocks[case], window) for stack, window in parts]
    if len(blocks) == 1:
        return blocks[0][0].rows(blocks[0][1])
    return Rows(
        blocks[0][0].names,
        lambda name: np.concatenate([block.read(name, window) for block, window in blocks]),
    )


def totals_of(parts: Sequence[Part], name: str) -> np.ndarray:
    """[case, row]: a total such as the cost, over these parts."""
    each = [stack.total(name, window) for stack, window in parts]
    return each[0] if len(each) == 1 else np.concatenate(each, axis=1)
