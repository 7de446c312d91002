"""Putting a result on disk without ever harming an earlier one."""

import errno
import itertools
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cosim.errors import InputError


def check_output(path: Path, force: bool) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file")
    if os.path.exists(path) and not force:
        raise InputError(f"{path} exists. Choose another name with -o, or replace it with --force")


def free_bytes(path: Path) -> int:
    """The room on the disk where `path` would be."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    return shutil.disk_usage(folder).free


def claim_unfinished(path: Path) -> Path:
    """Create an empty NAME.unfinished.EXT beside `path`, under a name that nothing else has."""
    for number in itertools.count(1):
        mark = "unfinished" if number == 1 else f"unfinished-{number}"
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


def publish(unfinished: Path, path: Path, force: bool) -> None:
    """Give a finished file its name, once its bytes are on the disk."""
    with unfinished.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists() and not force:
        raise InputError(f"{path} appeared while this was written. The result is in {unfinished}")
    unfinished.replace(path)


@contextmanager
def writing(path: Path, force: bool) -> Iterator[Path]:
    """A file to write whole, which then takes the name `path`. If writing fails it is removed."""
    check_output(path, force)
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
