"""Advancing the runs of one experiment block by block, here or in forked processes."""

import multiprocessing
import os
import signal
import sys
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np

from cosim.kernel.inputs import Inputs
from cosim.kernel.simulation import Outcome, Simulation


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


class Worker:
    """Runs in this process. `submit` a block, then `collect` what came of it."""

    def __init__(self, simulations: dict[str, Simulation]) -> None:
        self.simulations = simulations

    def submit(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def collect(self) -> dict[str, Outcome]:
        return _advance(self.simulations, self._inputs)

    def close(self) -> None:
        pass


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
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in inherited:  # Then this process sees the pipe close when its parent dies.
        end.close()
    try:
        while True:
            outcomes = _advance(simulations, pipe.recv())
            sys.stdout.flush()
            pipe.send(outcomes)
    except (EOFError, OSError):
        os._exit(0)  # Not through exit handlers: HDF5's would write to the parent's file.
