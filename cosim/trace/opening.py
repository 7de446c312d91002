"""Opening a trace's file, which may be damaged, or may be growing under another's hands."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

import h5py
import numpy as np

from cosim.errors import InputError, suggest
from cosim.trace import layout
from cosim.trace.files import finished_name

CHUNK_CACHE_BYTES = 100_000
"""Series are read once and in order, so a larger cache would only hold memory."""
QUIET_S = 600
"""An unfinished file that has not changed for this long is taken to have no writer."""
WATCH_S = 0.1
"""How long to watch any other unreadable file for a change, as when it is being copied."""
RETRIES_S = (0.02, 0.05, 0.1, 0.3)

P = ParamSpec("P")
T = TypeVar("T")


class StillBeingWritten(InputError):
    """HDF5 gives a reader no consistent view of a file while a write to it is under way."""


class _NotATrace(Exception):
    pass


class Stamp(NamedTuple):
    number: int
    size: int
    changed_ns: int


def stamp(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def patient(read: Callable[P, T]) -> Callable[P, T]:
    """Make a read try again when it meets a write."""

    @wraps(read)
    def retrying(*arguments: P.args, **keywords: P.kwargs) -> T:
        for pause_s in RETRIES_S:
            with suppress(StillBeingWritten):
                return read(*arguments, **keywords)
            time.sleep(pause_s)
        return read(*arguments, **keywords)

    return retrying


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Whatever is wrong with the file, now or while it is read, is told in one line."""
    if not path.is_file():
        raise InputError(f"there is no file {path}. {_where_else(path)}")
    before = stamp(path)
    try:
        with _opened(path) as file:
            version = file.attrs.get("format_version")
            if not isinstance(version, int | np.integer) or version < 1:
                raise _NotATrace(": it has no format_version")
            if version > layout.FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version}, and this cosim reads up to "
                    f"{layout.FORMAT_VERSION}. Upgrade cosim"
                )
            yield file
    except InputError:
        raise
    except (_NotATrace, OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, BlockingIOError) or _may_have_a_writer(path, before):
            raise StillBeingWritten(f"{path} is still being written. Try again") from error
        if isinstance(error, _NotATrace):
            raise InputError(f"{path} is not a cosim trace{error}") from None
        damaged = f"{path} is damaged or cut short. Copy it again, or run its scenario again"
        raise InputError(damaged) from error


def _opened(path: Path) -> h5py.File:
    try:
        if not h5py.is_hdf5(path):
            raise _NotATrace(". Give an .h5 file from `cosim run`")
        return h5py.File(path, "r", locking=False, rdcc_nbytes=CHUNK_CACHE_BYTES)
    except PermissionError:
        raise InputError(f"cannot read {path}: permission denied") from None
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    return h5py.File(path, "r")  # This process has it open already, with HDF5's usual lock.


def _may_have_a_writer(path: Path, before: Stamp | None) -> bool:
    if before and finished_name(path) and time.time() - before.changed_ns / 1e9 < QUIET_S:
        return True
    time.sleep(WATCH_S)
    return stamp(path) != before


def _where_else(path: Path) -> str:
    if (finished := finished_name(path)) and finished.is_file():
        return f"If its run has ended, it is now {finished.name}"
    near = suggest(path.name, [other.name for other in path.parent.glob("*.h5")])
    return near if "mean" in near else "Check the path"
