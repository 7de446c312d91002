"""Workers on this machine's cores."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cosim.process import Worker, WorkerDied, answering, dismiss
from cosim.study.cases import Case
from cosim.study.job import Job, Result, execute


class LocalPool:
    """Each worker starts when it is needed, and again after it has died."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._workers: dict[str, Worker] = {}

    def begin(self, cases: Sequence[Case], scratch: Path) -> None:
        """These workers read the cases' files where they are."""
        self._scratch = scratch

    def workers(self) -> list[str]:
        return [str(number) for number in range(self._count)]

    def submit(self, worker: str, job: Job) -> None:
        if worker not in self._workers or not self._workers[worker].is_alive():
            self._workers[worker] = Worker()
        self._workers[worker].submit(_execute, job, self._scratch)

    def done(self, busy: list[str], timeout_s: float) -> list[str]:
        ready = answering([self._workers[worker] for worker in busy], timeout_s)
        return [worker for worker in busy if self._workers[worker] in ready]

    def collect(self, worker: str, names: Sequence[str]) -> dict[str, Result]:
        try:
            (results,) = self._workers[worker].answers()
        except WorkerDied:
            reason = "its worker died: it was killed, ran out of memory, or a plug-in crashed it"
            return dict.fromkeys(names, Result(error=reason, lost=True))
        return results

    def close(self) -> None:
        dismiss(list(self._workers.values()))
        self._workers.clear()


def _execute(job: Job, scratch: Path) -> Iterator[dict[str, Result]]:
    yield execute(job, scratch)
