"""Advancing the runs of one experiment block by block, here or in worker processes."""

import math
import time
import warnings
from collections.abc import Callable, Iterator

import psutil

from cosim.experiment.remote import Done, Remote
from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Loop
from cosim.kernel.run import Outcome
from cosim.kernel.world import World
from cosim.plugin.packing import pack
from cosim.process import answering, can_start_workers, cores, dismiss

FIRST_BLOCK_ROWS = 32
BLOCK_S = 2.0
"""Slow runs take blocks that last about this long, so that they show progress and are flushed."""
TRIAL_BLOCKS = 2
"""Those after which runs may move. The first one's time is mostly that of loading compiled code."""
START_S = 2.5
"""About how long a worker takes to start and to end, with a margin."""
WORKER_BYTES = 400_000_000
"""About how much memory one needs."""


class Crew:
    """Keeps all runs in step. Neither a run's process nor the blocks' sizes change a result."""

    def __init__(self, world: World, loops: dict[str, Loop], jobs: int | None) -> None:
        """A loop leaves `loops` when it fails or moves to another process."""
        self._world, self._labels, self._here, self._jobs = world, list(loops), loops, jobs
        self._remotes: list[Remote] = []
        self._spent_s: dict[str, float] = {}
        """By each run in this process, on its last block."""

    def simulate(
        self, read_inputs: Callable[[int, int], Inputs], rows: int, block_rows: int
    ) -> Iterator[Done]:
        """Each block with its outcomes. Workers are at the next while one is written."""
        inputs: Inputs | None = read_inputs(0, min(FIRST_BLOCK_ROWS, block_rows))
        trial: list[Done] = []
        untried = 0 if self._jobs == 1 else 1 if self._jobs else TRIAL_BLOCKS
        row_s, fitting = 0.0, block_rows
        while inputs is not None:
            started, first = time.perf_counter(), inputs.first + len(inputs)
            outcomes = self._advance_here(inputs)
            if not self._remotes:  # With workers, the last block's pace has to serve.
                row_s = (time.perf_counter() - started) / len(inputs)
            fitting = min([fitting, *(outcome.rows_that_fit for outcome in outcomes.values())])
            count = min(block_rows - first % block_rows, rows - first, fitting)
            count = min(count, 1 + int(BLOCK_S / row_s))
            following = read_inputs(first, count) if count else None
            outcomes |= self._collect(following)
            fitting = min([fitting, *(outcome.rows_that_fit for outcome in outcomes.values())])
            row_s = (time.perf_counter() - started) / len(inputs)
            done = inputs, {label: outcomes[label] for label in self._labels if label in outcomes}
            yield done
            if following and untried:
                trial.append(done)
                if not (untried := untried - 1):
                    block_s = time.perf_counter() - started
                    self._move(self._groups(block_s, len(inputs), first), trial, following)
                    trial.clear()
            inputs = following

    def close(self) -> None:
        dismiss([remote.worker for remote in self._remotes])

    def _advance_here(self, inputs: Inputs) -> dict[str, Outcome]:
        outcomes = {}
        for label in list(self._here):
            started = time.perf_counter()
            outcomes[label] = self._here[label].advance([inputs])[0]
            self._spent_s[label] = time.perf_counter() - started
            if outcomes[label].error:
                del self._here[label]
        return outcomes

    def _collect(self, following: Inputs | None) -> dict[str, Outcome]:
        """The workers' outcomes. Each goes on to the following block as soon as it has answered."""
        outcomes: dict[str, Outcome] = {}
        busy = {remote.worker: remote for remote in self._remotes if remote.labels}
        while busy:
            remote = busy.pop(answering(busy)[0])
            outcomes |= remote.collect()
            remote.submit(following)
        return outcomes

    def _groups(self, block_s: float, block_rows: int, rows_done: int) -> list[list[str]]:
        """The runs for each worker to start, given what the last block took in all."""
        if self._jobs:
            labels = [label for label in self._here if self._may_move(label)]
            return [labels[number :: self._jobs] for number in range(min(self._jobs, len(labels)))]
        rows = self._world.timeline.rows
        remaining_s = block_s * (rows - rows_done) / block_rows
        if remaining_s < START_S:
            return []
        costs_s = {
            label: self._spent_s[label] * (rows - rows_done) / block_rows
            for label in self._here
            if self._may_move(label)
        }
        most = min(2 * cores(), psutil.virtual_memory().available // WORKER_BYTES)
        redone = rows_done / (rows - rows_done)
        return share(costs_s, remaining_s - sum(costs_s.values()), redone, cores(), most)

    def _may_move(self, label: str) -> bool:
        scenario = self._world.scenario
        if scenario.controllers[label].entry.cls.replays_from_commands or not can_start_workers():
            return False  # It may hold a socket, so it is set up only once.
        if not self._jobs and any(choice.entry.is_live for choice in scenario.choices_of(label)):
            return False  # The user may be watching its state, which another process would hide.
        try:
            pack(scenario.choices_of(label))
        except Exception as error:
            self._tell_that_it_stays(label, f"it cannot be sent to a worker: {error}")
            return False
        return True

    def _move(self, groups: list[list[str]], trial: list[Done], following: Inputs) -> None:
        for labels in groups:
            self._remotes.append(Remote(labels))
        for remote in self._remotes:
            remote.rehearse(self._world, trial)
        for remote in self._remotes:
            for label, reason in remote.take_over(trial).items():
                self._tell_that_it_stays(label, reason)
            for label in remote.labels:
                with warnings.catch_warnings(action="ignore"):  # The worker has the whole story.
                    self._here.pop(label).close()
            if not remote.labels:
                dismiss([remote.worker])
            remote.submit(following)

    def _tell_that_it_stays(self, label: str, reason: str) -> None:
        if self._jobs:
            warnings.warn(f"run {label!r} stays in this process: {reason}", stacklevel=2)


def share(
    costs_s: dict[str, float], own_s: float, redone: float, cores: int, most: int
) -> list[list[str]]:
    """The runs for each of up to `most` workers with which all is soonest done. Perhaps none.

    `costs_s` is the work left in each run that may move, and `own_s` the work that must stay here.
    A run that moves repeats the rows so far, which are the share `redone` of those left.
    """
    total_s = own_s + sum(costs_s.values())
    best_s, best = total_s, []
    for count in range(1, min(most, len(costs_s)) + 1):
        loads_s, groups = [0.0] * count + [own_s], [list[str]() for _ in range(count + 1)]
        for label in sorted(costs_s, key=costs_s.__getitem__, reverse=True):
            lightest = loads_s.index(min(loads_s))
            loads_s[lightest] += costs_s[label]
            groups[lightest].append(label)
        starting_s = (START_S + redone * max(loads_s[:-1])) * math.ceil(count / cores)
        if (expected_s := starting_s + max(*loads_s, total_s / cores)) < best_s:
            best_s, best = expected_s, [labels for labels in groups[:-1] if labels]
    return best
