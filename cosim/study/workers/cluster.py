"""Workers of a Dask cluster, which share no disk with the user.

Each case is tied to one worker. Left to itself, Dask would hand a case that crashes its worker to
the next one, and so take several down.
"""

import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from cosim.errors import InputError
from cosim.study.cases import Case
from cosim.study.job import Job, Result, execute
from cosim.study.paths import mirrored, pure

PATIENCE_S = 10
"""How long to wait for the scheduler to answer, and for a worker to join it."""
_ALONE = threading.Lock()
"""Imports, warning filters and thread limits belong to a whole process."""


class DaskPool:
    def __init__(self, address: str) -> None:
        """Connect, or refuse. Nothing is sent before `begin`."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--scheduler needs the dask extra: run pip install "gridcosim[dask]"'
            ) from None
        try:
            self._client = Client(address, timeout=PATIENCE_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address!r} ({error}). Start one with "
                "`dask scheduler`, or correct the address, as in tcp://HOST:8786"
            ) from error
        self._folders: dict[str, str] = {}
        """As text, because a path of a worker's system may not exist as an object on this one."""
        self._futures: dict[str, Future] = {}
        if not self.workers():
            self.close()
            raise InputError(
                f"the Dask scheduler at {address} has had no workers for {PATIENCE_S} s. "
                f"Start some with `dask worker {address} --nworkers auto --nthreads 1`"
            )
        if max(self._threads().values(), default=1) > 1:
            warnings.warn(
                "a Dask worker runs one case at a time, whatever its threads. To use every core, "
                "start workers with --nworkers CORES --nthreads 1",
                stacklevel=2,
            )

    def begin(self, cases: Sequence[Case], scratch: Path) -> None:
        files = {path for case in cases for path in case.setting.files}
        self._files = {pure(path): path.read_bytes() for path in files}
        self._scratch = scratch

    def workers(self) -> list[str]:
        """Those alive. With none, wait a while: a nanny may be starting one again."""
        deadline = time.monotonic() + PATIENCE_S
        while not (alive := self._threads()) and time.monotonic() < deadline:
            time.sleep(0.2)
        return list(alive)

    def submit(self, worker: str, job: Job) -> None:
        def forget_if_lost(future: Future) -> None:
            """It may come back at the same address, without its files."""
            if not future.cancelled() and future.exception():
                self._folders.pop(worker, None)

        try:
            if worker not in self._folders:
                answers = self._client.run(_unpack, self._files, workers=[worker])
                self._folders[worker] = answers[worker]
            executor = self._client.get_executor(workers=[worker], pure=False)
            future = executor.submit(_execute, job, self._folders[worker])
            future.add_done_callback(forget_if_lost)
        except ImportError as error:
            raise InputError(
                f"the Dask worker {worker} lacks a package ({error}). Install cosim there"
            ) from error
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self._futures[worker] = future

    def done(self, busy: list[str], timeout_s: float) -> list[str]:
        wait([self._futures[worker] for worker in busy], timeout_s, FIRST_COMPLETED)
        return [worker for worker in busy if self._futures[worker].done()]

    def collect(self, worker: str, names: Sequence[str]) -> dict[str, Result]:
        """Of a worker that is done, or gone."""
        future = self._futures.pop(worker)
        if not future.done():
            future.cancel()
            return dict.fromkeys(names, Result(error=f"its worker {worker} was lost", lost=True))
        try:
            results, traces = future.result()
        except Exception as error:
            reason = f"its Dask worker was lost: {error!r}"
            return dict.fromkeys(names, Result(error=reason, lost=True))
        for name, trace in traces.items():
            (self._scratch / f"{name}.h5").write_bytes(trace)
        return results

    def close(self) -> None:
        """A case that is still running ends at its next write, once its folder is gone."""
        alive = self._threads()
        for worker in alive.keys() & list(self._folders):
            with suppress(Exception):  # Dask removes the folder when the worker ends.
                self._client.run(
                    shutil.rmtree, self._folders[worker], True, workers=[worker], callback_timeout=2
                )
        with suppress(OSError):
            self._client.close(timeout=PATIENCE_S)

    def _threads(self) -> dict[str, int]:
        """Each worker's threads. There are none while the scheduler is silent."""
        if self._client.status != "running":
            return {}
        try:
            return self._client.nthreads(callback_timeout=PATIENCE_S)
        except (OSError, AttributeError):  # The second when the client lost it just now.
            return {}


def _unpack(files: dict[PurePath, bytes], dask_worker: Any) -> str:
    folder = Path(tempfile.mkdtemp(prefix="cosim-", dir=dask_worker.local_directory)).resolve()
    for path, content in files.items():
        copy = mirrored(path, folder / "files")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    return str(folder)


def _execute(job: Job, place: str) -> tuple[dict[str, Result], dict[str, bytes]]:
    folder, traces = Path(place), {}
    with _ALONE:
        results = execute(job, folder, copies=folder / "files")
    for name in job.seeds:
        if (trace := folder / f"{name}.h5").exists():
            traces[name] = trace.read_bytes()
            trace.unlink()
    return results, traces
