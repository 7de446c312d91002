"""Compilation of per-step loops, cached on disk.

Numba's own cache watches only a function's file, so it would serve stale code after an edit to a
constant or a function in another. This one goes by a fingerprint of all that the function uses.
"""

import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, serialize, sigutils
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

from cosim.fingerprint import Opaque, fingerprint

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile a plain function with Numba, and keep the result for later processes.

    It is compiled again after a change to any value or function that it uses, in any file. If such
    a change could not be noticed, it is compiled in every process. The cache is beside the source,
    or in the user's cache folder when the install is read-only.
    """
    return _compile(function)


def compiled_in_place(function: F) -> F:
    """The same, for a function that makes no new array. A call then costs about half as much."""
    return _compile(function, _nrt=False)  # Numba's runtime would count references to each array.


def bound(function: Callable[..., Any], *fixed: Any, then: str) -> Callable[..., Any]:
    """A compiled function with its first arguments given, and the types of the others stated.

    Finding the types is most of the cost of a short call, and this call skips it. So nothing checks
    them: the caller must. `then` is in Numba's notation, as in "float64[:, :], intp".
    """
    if not isinstance(function, Dispatcher):
        return partial(function, *fixed)
    return partial(function.compile((*map(numba.typeof, fixed), *_types(then))), *fixed)


@cache
def _types(notation: str) -> tuple[Any, ...]:
    return tuple(sigutils.normalize_signature(f"({notation},)")[0])


def recipe(value: object) -> tuple[Callable[..., Any], Any] | None:
    """The decorator and the plain function from which a cached compiled function was made."""
    if not (isinstance(value, Dispatcher) and isinstance(vars(value)["_cache"], _Cache)):
        return None
    return partial(_cached, {**value.targetoptions, "locals": value.locals}), value.py_func


def watch_caches(module: ModuleType) -> None:
    """Give our cache to those of a module's functions that ask for Numba's own."""
    for value in vars(module).values():
        if isinstance(value, Dispatcher) and type(vars(value)["_cache"]) is FunctionCache:
            is_own = value.py_func.__module__ == module.__name__
            if is_own and not value.overloads:
                vars(value)["_cache"] = _Cache(value)


def _compile(function: F, **options: Any) -> F:
    return _cached({"nopython": True, "error_model": "numpy", **options}, function)


def _cached(options: dict[str, Any], function: F) -> F:
    dispatcher: Any = numba.jit(**options)(function)
    if isinstance(dispatcher, Dispatcher):  # It is not with NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # No cache folder is writable, or there is no source file.
            dispatcher._cache = _Cache(dispatcher)  # type: ignore[attr-defined]
    return cast(F, dispatcher)


class _Cache(FunctionCache):
    """One file for each set of argument types, which begins with the fingerprint of its code.

    With no index to keep in step, any number of processes may compile at once.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self._first: str | None = None
        """The fingerprint when it was first compiled or loaded in this process."""

    def version(self) -> str:
        """The fingerprint, provided that all machine code in this process still agrees with it."""
        met: list[Any] = []
        now = fingerprint(self._dispatcher, met)
        self._first = self._first or now
        for called in set(met):
            first = getattr(called._cache, "_first", None)
            if first and first != (now if called is self._dispatcher else fingerprint(called)):
                raise Opaque(f"{called.__name__} was compiled before a value that it reads changed")
        return now

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):  # Whatever is wrong with the file, compiling mends it.
            path, stamp = self._entry(signature, context.codegen())
            content = path.read_bytes()
            if content.startswith(stamp):
                return self._impl.rebuild(context, pickle.loads(content[len(stamp) :]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.lifted or result.library.has_dynamic_globals:
            return  # It holds addresses of this process.
        with suppress(Opaque, OSError):
            path, stamp = self._entry(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
            try:
                unfinished.write_bytes(stamp + serialize.dumps(self._impl.reduce(result)))
                os.replace(unfinished, path)
            finally:
                unfinished.unlink(missing_ok=True)

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """Where the code for these arguments is kept, and how that file must begin."""
        function, now = self._dispatcher.py_func, self.version()
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        machine = codegen.magic_tuple(), sys.implementation.cache_tag
        variant = fingerprint((function.__qualname__, arguments, cells, machine))[:12]
        compiler = numba.__version__, np.__version__, os.environ.get("NUMBA_BOUNDSCHECK")
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__.strip('<>')}"
        return Path(self.cache_path, f"{name}-{variant}.nbc"), fingerprint((now, compiler)).encode()


class _Compiling(event.Listener):
    """Tells the user, once, why the first run pauses, and gives machine code a name of its own.

    Numba links by name, so two versions of a function that meet in one process need two names.
    """

    told = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not isinstance(dispatcher._cache, _Cache):
            return
        try:
            version = dispatcher._cache.version()
        except Opaque:
            version = uuid.uuid4().hex
        else:
            if not self.told:
                self.told = True
                print("Compiling inner loops. They are cached for later runs.", file=sys.stderr)
        dispatcher.py_func.__qualname__ = f"{dispatcher.__qualname__}_{version[:12]}"

    def on_end(self, ended: Any) -> None:
        dispatcher = ended.data["dispatcher"]
        if isinstance(dispatcher._cache, _Cache):
            dispatcher.py_func.__qualname__ = dispatcher.__qualname__


event.register("numba:compile", _Compiling())
