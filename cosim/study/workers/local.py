"""Workers on this machine's cores. A new worker imports this module first, so it stays light."""

import os
import signal
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING

import loky

if TYPE_CHECKING:
    from cosim.study.job import Job, Result

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class LocalPool:
    """Each process has an executor to itself, because a death breaks an executor's every task."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executors: dict[str, loky.ProcessPoolExecutor] = {}

    def begin(self, files: Iterable[Path], scratch: Path) -> None:
        """These workers read the files where they are."""
        self._scratch = scratch

    def workers(self) -> list[str]:
        return [str(number) for number in range(self._count)]

    def submit(self, worker: str, job: "Job") -> Future:
        from cosim.study.job import execute

        if worker in self._executors:
            try:
                return self._executors[worker].submit(execute, job, self._scratch)
            except loky.BrokenProcessPool:
                self._executors.pop(worker).shutdown(kill_workers=True)
        self._executors[worker] = loky.ProcessPoolExecutor(
            1, initializer=_start, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        return self._executors[worker].submit(execute, job, self._scratch)

    def collect(self, future: Future, name: str) -> "Result":
        from cosim.study.job import Result

        try:
            return future.result()
        except loky.BrokenProcessPool:
            reason = "its worker died: it was killed, ran out of memory, or a plug-in crashed it"
            return Result(error=reason, lost=True)

    def close(self) -> None:
        while self._executors:
            self._executors.popitem()[1].shutdown(kill_workers=True)


def _start(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
