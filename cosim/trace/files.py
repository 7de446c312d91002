"""Putting a result on disk without ever harming an earlier one."""

import errno
import itertools
import os
import re
import shutil
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cosim.errors import InputError, RunError

UNFINISHED = "unfinished"
RETRIES_S = (0.1, 0.3, 1.0)
"""On Windows, a virus scanner or a reader may hold a file for a moment."""


def check_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that could not or must not take its place."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file")
    if not os.path.exists(path):
        return
    for given in inputs:
        if os.path.exists(given) and path.samefile(given):
            other_name = f", as {given}" * (given.absolute() != path.absolute())
            raise InputError(
                f"{path} is an input{other_name}, and no output replaces one. "
                "Choose another name with -o"
            )
    if not force:
        raise InputError(f"{path} exists. Choose another name with -o, or replace it with --force")
    try:
        replace(path, path)  # This changes nothing, but Windows refuses it for an open file.
    except OSError as error:
        raise InputError(f"{_held(path, error)}, or choose another name with -o") from None


def replace(source: Path, target: Path) -> None:
    for pause_s in RETRIES_S:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause_s)
    os.replace(source, target)


def _held(path: Path, error: OSError) -> str:
    return f"cannot replace {path}: {error.strerror or error}. Close any program that has it open"


def free_bytes(path: Path) -> int:
    """The room on the disk where `path` would be."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    return shutil.disk_usage(folder).free


def claim_unfinished(path: Path) -> Path:
    """Create an empty NAME.unfinished.EXT beside `path`, under a name that nothing else has."""
    for number in itertools.count(1):
        mark = UNFINISHED if number == 1 else f"{UNFINISHED}-{number}"
        unfinished = path.with_name(f"{path.stem}.{mark}{path.suffix}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.touch(exist_ok=False)
            break
        except OSError as error:
            if not (isinstance(error, FileExistsError) and path.parent.is_dir()):
                raise InputError(
                    f"cannot write {path}: {error.strerror}. Choose another place with -o"
                ) from None
    return unfinished


def finished_name(path: Path) -> Path | None:
    """The name that an unfinished file is to get. None for any other file."""
    marked = re.fullmatch(rf"(.*)\.{UNFINISHED}(?:-\d+)?(\.[^.]*)?", path.name)
    return path.with_name(marked[1] + (marked[2] or "")) if marked and marked[1] else None


def publish(unfinished: Path, path: Path, force: bool, keep_as: Path | None = None) -> None:
    """Give a finished file its name, once its bytes are on the disk.

    The file that has the name moves to `keep_as`, if that is given.
    """
    with suppress(PermissionError), unfinished.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists() and not force:
        raise InputError(f"{path} appeared while this was written. The result is in {unfinished}")
    try:
        if keep_as:
            replace(path, keep_as)
        replace(unfinished, path)
    except OSError as error:
        raise RunError(f"{_held(path, error)}. The result is in {unfinished}") from error


@contextmanager
def writing(path: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A file to write whole, which then takes the name `path`. If writing fails it is removed."""
    check_output(path, force, inputs)
    unfinished = claim_unfinished(path)
    try:
        yield unfinished
    except BaseException:
        unfinished.unlink(missing_ok=True)
        raise
    publish(unfinished, path, force)


def require_room(path: Path, size: int) -> None:
    """Raise OSError unless the file can grow by `size`.

    HDF5 may leave a file unreadable when a write fails, so it must never be the one to find out.
    """
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if hasattr(os, "posix_fallocate"):  # This also meets quotas and limits on a file's size.
        with path.open("rb+") as file:
            end = file.seek(0, os.SEEK_END)
            try:
                os.posix_fallocate(file.fileno(), end + size - 1, 1)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
            finally:
                file.truncate(end)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the end, so that a file is never left half written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
