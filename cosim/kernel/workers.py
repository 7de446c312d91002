"""Advancing the runs of one experiment block by block, here or in forked processes."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np

from cosim.kernel.inputs import Inputs
from cosim.kernel.simulation import Outcome, Simulation

FIRST_BLOCK_ROWS = 32
BLOCK_S = 2.0
"""Slow runs take blocks that last about this long, so that they show progress and are flushed."""
WORTH_FORKING_S = 0.3


def can_fork() -> bool:
    """Starting a fresh interpreter costs more than most runs take, and only Linux forks safely."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _advance(simulations: dict[str, Simulation], inputs: Inputs) -> dict[str, Outcome]:
    """Advance each run, and forget those that fail."""
    outcomes = {}
    for label in list(simulations):
        series, error = simulations[label].advance(inputs)
        with np.errstate(over="ignore"):
            stored = {
                name: rows._replace(values=rows.values.astype(np.float32))
                for name, rows in series.items()
            }
        outcomes[label] = Outcome(stored, error)
        if error:
            del simulations[label]
    return outcomes


class Crew:
    """Keeps all runs in step. Neither a run's process nor the blocks' sizes change a result."""

    def __init__(self, simulations: dict[str, Simulation], jobs: int | None) -> None:
        self._here, self._jobs = Worker(dict(simulations)), jobs
        self._forked: list[ForkedWorker] = []
        self._may_fork = can_fork() and (jobs or cores()) > 1

    def simulate(
        self, read_inputs: Callable[[int, int], Inputs], rows: int, block_rows: int
    ) -> Iterator[tuple[Inputs, dict[str, Outcome]]]:
        """Each block with its outcomes. Forked workers are at the next while one is written."""
        inputs, first = self._submit(read_inputs(0, min(FIRST_BLOCK_ROWS, block_rows))), 0
        while first < rows:
            done, outcomes = inputs, self._here.collect()
            for worker in self._forked:
                outcomes |= worker.collect()
            first, row_s = first + len(done), (time.perf_counter() - self._started) / len(done)
            if first < rows:
                # The first block's time is mostly that of loading compiled code.
                pays = done.first and row_s * (rows - first) > WORTH_FORKING_S
                if self._may_fork and (self._jobs or pays):
                    self._fork()
                count = min(block_rows - first % block_rows, rows - first, 1 + int(BLOCK_S / row_s))
                inputs = self._submit(read_inputs(first, count))
            yield done, outcomes

    def close(self) -> None:
        for worker in self._forked:
            worker.close()

    def _submit(self, inputs: Inputs) -> Inputs:
        self._started = time.perf_counter()
        for worker in (*self._forked, self._here):
            worker.submit(inputs)
        return inputs

    def _fork(self) -> None:
        here, self._may_fork = self._here.simulations, False
        labels = [label for label, run in here.items() if self._jobs or not run.stays_here]
        # More processes than cores let the system balance runs that differ in cost.
        count = min(len(labels), self._jobs or 4 * cores())
        for number in range(count):
            own = {label: here.pop(label) for label in labels[number::count]}
            self._forked.append(ForkedWorker(own, self._forked))


class Worker:
    """Runs in this process. `submit` a block, then `collect` what came of it."""

    def __init__(self, simulations: dict[str, Simulation]) -> None:
        self.simulations = simulations

    def submit(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def collect(self) -> dict[str, Outcome]:
        return _advance(self.simulations, self._inputs)


class ForkedWorker(Worker):
    """Runs in a copy of this process, which carries on from where they are."""

    def __init__(self, simulations: dict[str, Simulation], others: list["ForkedWorker"]) -> None:
        super().__init__(simulations)
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        inherited = [worker._pipe for worker in (self, *others)]
        self._process = context.Process(target=_serve, args=(simulations, far_end, inherited))
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._process.start()
        far_end.close()

    def submit(self, inputs: Inputs) -> None:
        if self.simulations:
            with suppress(OSError):  # It has died, which `collect` reports.
                self._pipe.send(inputs)

    def collect(self) -> dict[str, Outcome]:
        if not self.simulations:
            return {}
        try:
            outcomes = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            reason = f"its process died with exit code {self._process.exitcode}"
            outcomes = {
                label: Outcome({}, f"run {label!r} failed: {reason}") for label in self.simulations
            }
        for label, outcome in outcomes.items():
            if outcome.error:
                del self.simulations[label]
        return outcomes

    def close(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.join()


def _serve(
    simulations: dict[str, Simulation], pipe: Connection, inherited: list[Connection]
) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The parent decides what they mean.
        signal.signal(number, signal.SIG_IGN)
    for end in inherited:  # Then this process sees the pipe close when its parent dies.
        end.close()
    try:
        while True:
            outcomes = _advance(simulations, pipe.recv())
            sys.stdout.flush()
            pipe.send(outcomes)
    except (EOFError, OSError):
        os._exit(0)  # Not through exit handlers: HDF5's would write to the parent's file.
