"""A digest of all that Numba builds into a function's machine code.

Numba freezes the global values that a function reads and copies in the functions that it calls,
from whatever file they come. Line numbers and unused neighbours are no part of the digest.
"""

import dis
import hashlib
import sys
from enum import Enum
from functools import cache
from inspect import CO_OPTIMIZED
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

LIBRARIES = ("builtins", "math", "cmath", "operator", "_operator", "random", "numpy", "numba")
"""Numba has its own code for what is in these, so the versions of Numba and NumPy stand for it."""
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, slice, np.dtype)


class Opaque(Exception):
    """Something is used in which a change could not be noticed."""


def fingerprint(value: Any, met: list[Any] | None = None) -> str:
    """The compiled functions that are found on the way are added to `met`."""
    description = _describe(value, (), frozenset(), [] if met is None else met)
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _describe(value: Any, within: tuple[Any, ...], names: frozenset[str], met: list[Any]) -> Any:
    """Nested lists of text. `within` led here, and `names` may be read from a module."""
    if any(value is outer for outer in within):
        return value.__name__
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = hashlib.sha256(value.tobytes()).hexdigest()
        return repr((type(value), value.dtype, value.shape, value.strides, content))
    if isinstance(value, _PLAIN) and not isinstance(value, Enum):
        return repr(value)
    if isinstance(value, frozenset):
        return sorted(map(fingerprint, value))
    if _is_from_a_library(value):
        return f"{getattr(value, '__module__', '')}.{value.__name__}"
    if isinstance(value, Dispatcher):
        names = _names(value.py_func.__code__)
        met.append(value)
    if isinstance(value, Dispatcher | ModuleType):
        within = (*within, value)
    return [_describe(part, within, names, met) for part in _parts(value, names)]


def _parts(value: Any, names: frozenset[str]) -> list[Any]:
    if type(value) is tuple:
        return list(value)
    if isinstance(value, tuple):
        return [type(value), *value]
    if isinstance(value, Enum):
        return [type(value), value.name]
    if isinstance(value, ModuleType):
        return [(name, getattr(value, name)) for name in sorted(names) if hasattr(value, name)]
    if isinstance(value, CodeType):
        flags = value.co_flags | CO_OPTIMIZED  # Numba clears that one under a profiler.
        arguments = value.co_varnames, value.co_argcount, flags
        return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments]
    if isinstance(value, Dispatcher):
        return _compiled_parts(value)
    if isinstance(value, types.Omitted):
        return [value.value]
    if isinstance(value, types.Type) and not isinstance(value, types.ClassInstanceType):
        return [type(value), value.key]
    if isinstance(value, type) and value.__module__ != "__main__" and _is_importable(value):
        return [value.__module__, value.__qualname__, *_members(value)]
    raise Opaque(repr(type(value)))


def _compiled_parts(dispatcher: Any) -> list[Any]:
    function: FunctionType = dispatcher.py_func
    if type(dispatcher._cache) is FunctionCache:
        raise Opaque("Numba's own cache may serve stale code for it")
    read = sorted(_names(function.__code__, "LOAD_GLOBAL") & function.__globals__.keys())
    return [
        function.__module__,
        function.__code__,
        function.__defaults__,
        tuple((function.__kwdefaults__ or {}).items()),
        tuple((name, function.__globals__[name]) for name in read),
        tuple(cell.cell_contents for cell in function.__closure__ or ()),
        tuple(sorted(dispatcher.targetoptions.items())),
        tuple(sorted(dispatcher.locals.items())),
    ]


def _members(cls: Any) -> list[Any]:
    if issubclass(cls, Enum):
        return [(name, member.value) for name, member in cls.__members__.items()]
    if hasattr(cls, "_fields"):
        return [cls._fields, tuple(cls._field_defaults.items())]
    if issubclass(cls, BaseException):
        return []
    raise Opaque(cls.__name__)


@cache
def _names(code: CodeType, operation: str = "") -> frozenset[str]:
    """The names and texts in the instructions of this kind, or of any kind."""
    names: set[str] = set()
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            names |= _names(instruction.argval, operation)
        elif isinstance(instruction.argval, str) and operation in ("", instruction.opname):
            names.add(instruction.argval)
    return frozenset(names)


def _is_from_a_library(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in LIBRARIES
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    module = str(getattr(value, "__module__", ""))
    return module.partition(".")[0] in LIBRARIES and _is_importable(value)


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(value.__module__)
    return getattr(module, getattr(value, "__name__", ""), None) is value
