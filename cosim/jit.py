"""Compilation of per-step loops, cached on disk."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile a plain function with Numba, and keep the result for later processes.

    Numba caches beside the source, or in the user's cache folder when the install is read-only.
    """
    return _compile(function)


def compiled_in_place(function: F) -> F:
    """The same, for a function that makes no new array. A call then costs about half as much."""
    return _compile(function, _nrt=False)  # Numba's runtime would count references to each array.


def _compile(function: F, **options: Any) -> F:
    _Notice.functions.add(function)
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # No cache folder is writable, or the function has no source file.
        return cast(F, numba.njit(error_model="numpy", **options)(function))


class _Notice(event.Listener):
    """Tells the user, once, why the first run pauses."""

    functions: set[Callable[..., Any]] = set()
    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].py_func in self.functions:
            self.told = True
            print("Compiling inner loops. They are cached for later runs.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
