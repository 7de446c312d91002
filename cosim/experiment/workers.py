"""Advancing the runs of one experiment block by block, here or in forked processes."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Loop, Outcome

FIRST_BLOCK_ROWS = 32
BLOCK_S = 2.0
"""Slow runs take blocks that last about this long, so that they show progress and are flushed."""
WORTH_FORKING_S = 0.3
CLOSING_S = 2 * BLOCK_S
"""How long a worker has to end its block and close its plug-ins."""


def can_fork() -> bool:
    """Starting a fresh interpreter costs more than most runs take, and only Linux forks safely."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _advance(loops: dict[str, Loop], inputs: Inputs) -> dict[str, Outcome]:
    """Advance each run, and forget those that fail."""
    outcomes = {}
    for label in list(loops):
        outcomes[label] = loops[label].advance(inputs)
        if outcomes[label].error:
            del loops[label]
    return outcomes


class Crew:
    """Keeps all runs in step. Neither a run's process nor the blocks' sizes change a result."""

    def __init__(self, loops: dict[str, Loop], jobs: int | None) -> None:
        """A loop leaves `loops` when it fails or moves to another process."""
        self._labels, self._here, self._jobs = list(loops), loops, jobs
        self._workers: list[Worker] = []
        self._may_fork = can_fork() and (jobs or cores()) > 1

    def simulate(
        self, read_inputs: Callable[[int, int], Inputs], rows: int, block_rows: int
    ) -> Iterator[tuple[Inputs, dict[str, Outcome]]]:
        """Each block with its outcomes. Workers are at the next while one is written."""
        inputs: Inputs | None = read_inputs(0, min(FIRST_BLOCK_ROWS, block_rows))
        row_s = 0.0
        while inputs is not None:
            started, first = time.perf_counter(), inputs.first + len(inputs)
            outcomes = _advance(self._here, inputs)
            if not self._workers:  # With workers, the last block's pace has to serve.
                row_s = (time.perf_counter() - started) / len(inputs)
            count = min(block_rows - first % block_rows, rows - first, 1 + int(BLOCK_S / row_s))
            following = read_inputs(first, count) if count else None
            busy = {worker.pipe: worker for worker in self._workers if worker.labels}
            while busy:
                worker = busy.pop(wait(busy)[0])  # type: ignore[call-overload]
                outcomes |= worker.collect()
                worker.submit(following)
            row_s = (time.perf_counter() - started) / len(inputs)
            # The first block's time is mostly that of loading compiled code.
            pays = inputs.first and row_s * (rows - first) > WORTH_FORKING_S
            if count and self._may_fork and (self._jobs or pays):
                self._fork(following)
            yield inputs, {label: outcomes[label] for label in self._labels if label in outcomes}
            inputs = following

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _fork(self, inputs: Inputs | None) -> None:
        self._may_fork = False
        labels = [label for label, run in self._here.items() if self._jobs or not run.stays_here]
        # More processes than cores let the system balance runs that differ in cost.
        count = min(len(labels), self._jobs or 4 * cores())
        for number in range(count):
            own = {label: self._here.pop(label) for label in labels[number::count]}
            self._workers.append(Worker(own, self._workers))
            self._workers[-1].submit(inputs)


class Worker:
    """Runs in a forked copy of this process, which carries on from where they are."""

    def __init__(self, loops: dict[str, Loop], others: list["Worker"]) -> None:
        self.labels = list(loops)
        """Of the runs that have not failed."""
        context = multiprocessing.get_context("fork")
        self.pipe, far_end = context.Pipe()
        inherited = [worker.pipe for worker in (self, *others)]
        self._process = context.Process(target=_serve, args=(loops, far_end, inherited))
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._process.start()
        far_end.close()

    def submit(self, inputs: Inputs | None) -> None:
        if inputs is not None and self.labels:
            with suppress(OSError):  # It has died, which `collect` reports.
                self.pipe.send(inputs)

    def collect(self) -> dict[str, Outcome]:
        try:
            outcomes = self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            reason = f"its process died with exit code {self._process.exitcode}"
            outcomes = {name: Outcome({}, f"run {name!r} failed: {reason}") for name in self.labels}
        self.labels = [label for label in self.labels if not outcomes[label].error]
        return outcomes

    def close(self) -> None:
        self.pipe.close()
        self._process.join(CLOSING_S)
        self._process.kill()
        self._process.join()


def _serve(loops: dict[str, Loop], pipe: Connection, inherited: list[Connection]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The parent decides what they mean.
        signal.signal(number, signal.SIG_IGN)
    for end in inherited:  # Then this process sees the pipe close when its parent dies.
        end.close()
    try:
        while True:
            outcomes = _advance(loops, pipe.recv())
            sys.stdout.flush()
            pipe.send(outcomes)
    except (EOFError, OSError):
        for loop in loops.values():
            loop.close()
        os._exit(0)  # Not through exit handlers: HDF5's would write to the parent's file.
