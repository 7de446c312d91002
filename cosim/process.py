"""A worker process, for runs and for studies alike.

It is a new interpreter on every system, and never imports the caller's script, so that needs no
`if __name__ == "__main__"`. A worker imports this module first, so it stays light.
"""

import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from multiprocessing import Pipe, current_process
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import loky
import psutil

CLOSING_S = 10.0
"""How long a worker that is dismissed has to close its plug-ins, before it is killed."""
_REMINDER_S = 0.2
"""A signal that comes just before a wait does not end it, so it is sent again this often."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
E = TypeVar("E", bound=Exception)

resources = ExitStack()
"""In a worker: what is closed when it ends."""


class WorkerDied(Exception):
    pass


def cores() -> int:
    """How many this process may use, within any quota of its container."""
    return loky.cpu_count()


def can_start_workers() -> bool:
    return not current_process().daemon


class Worker:
    """Does one task at a time. It ends when it is dismissed, or when this process is gone."""

    def __init__(self) -> None:
        self._pipe, far_end = Pipe()
        context = loky.backend.get_context("loky")
        self._process = context.Process(target=_serve, args=(far_end,), env=_ONE_THREAD)
        with far_end:
            self._process.start()

    def submit(self, task: Callable[..., Iterable[Any]], *arguments: Any) -> None:
        """Start `task(*arguments)`. Take all its `answers` before submitting another."""
        with suppress(OSError):  # It has died, which `answers` reports.
            self._pipe.send((task, arguments))

    def answers(self) -> Iterator[Any]:
        """What the task yields, as it comes. What the task raises is raised here."""
        while True:
            try:
                message = self._pipe.recv()
            except (EOFError, OSError):
                dismiss([self])
                raise WorkerDied(f"died with exit code {self._process.exitcode}") from None
            if isinstance(message, Exception):
                raise message
            if not message:
                return
            yield message[0]

    def is_alive(self) -> bool:
        return self._process.is_alive()


def answering(workers: Iterable[Worker], timeout_s: float | None = None) -> list[Worker]:
    """Wait until some of these have an answer or have died, and return those."""
    by_pipe = {worker._pipe: worker for worker in workers}
    return [by_pipe[pipe] for pipe in wait(by_pipe, timeout_s)]  # type: ignore[index]


def dismiss(workers: list[Worker]) -> None:
    """End them. A task that is under way is interrupted, as by Ctrl-C."""
    for worker in workers:
        worker._pipe.close()
    deadline = time.monotonic() + CLOSING_S
    try:
        for worker in workers:
            worker._process.join(max(0, deadline - time.monotonic()))
    finally:
        for worker in filter(Worker.is_alive, workers):
            _kill(worker._process.pid)
            worker._process.join()


def _kill(pid: int) -> None:
    """With any programs that its plug-ins have started."""
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        for process in (*worker.children(recursive=True), worker):
            with suppress(psutil.Error):
                process.kill()


def _serve(pipe: Connection) -> None:
    tasks: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    is_busy = is_dismissed = False

    def listen() -> None:
        nonlocal is_dismissed
        with suppress(EOFError, OSError):
            while True:
                tasks.put(pipe.recv_bytes())
        is_dismissed = True
        tasks.put(None)
        for _ in range(round(CLOSING_S / _REMINDER_S)):
            _interrupt_main_thread()
            time.sleep(_REMINDER_S)
        _kill(os.getpid())

    def on_signal(*_: object) -> None:
        """Ctrl-C reaches workers too, but what it means is for their parent to decide."""
        nonlocal is_busy
        if is_busy and is_dismissed:
            is_busy = False
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
    if os.name == "posix":  # A program that a plug-in starts would hide this one's death.
        os.set_inheritable(pipe.fileno(), False)
    threading.Thread(target=listen, daemon=True).start()
    with resources, suppress(KeyboardInterrupt, ConnectionError):
        try:
            while (message := tasks.get()) and not is_dismissed:
                is_busy = True
                for reply in _replies(message):
                    pipe.send(reply)
                is_busy = False
        finally:
            is_busy = False
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Closing is not to be disturbed.


def _interrupt_main_thread() -> None:
    if hasattr(signal, "pthread_kill"):  # Where it exists, only this ends that thread's sleep.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)


def _replies(message: bytes) -> Iterator[tuple[Any, ...] | Exception]:
    """Each answer in a tuple, and then an empty tuple or the error."""
    try:
        task, arguments = pickle.loads(message)
        for answer in task(*arguments):
            yield (answer,)
        print(end="", flush=True)
        yield ()
    except Exception as error:
        yield sendable(error, RuntimeError)


def sendable(error: E, otherwise: type[E]) -> E:
    """The error or warning itself if it survives pickling, or else its text in a plain one."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return otherwise(str(error))
