"""Digests of files, feeders and plug-ins that are the same from one process to the next."""

import dataclasses
import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp

from cosim.plugin.base import Plugin
from cosim.scenario.options import Options
from cosim.study.code import source_files

_PLAIN = (str, bytes, int, float, complex, type(None))


def digest(value: Any) -> str:
    return _Walk().digest(value)


def file_digest(path: Path) -> str:
    status = path.stat()
    return _file_digest(path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


def plugin_digest(cls: type) -> tuple[str, dict[str, Path]]:
    """A digest of a plug-in's code, and the source files of its modules by name."""
    walk = _Walk()
    own = walk.digest(cls)
    files = source_files(walk.modules, cls.__module__.partition(".")[0])
    return digest([own, *map(file_digest, files.values())]), files


@lru_cache(maxsize=4096)
def _file_digest(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Walk:
    """Goes through a value. Code from a notebook or a script has no module to stand for it, so
    its instructions and the values that they use are gone through too."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._seen: dict[int, Any] = {}

    def digest(self, value: Any) -> str:
        total = hashlib.sha256()
        for piece in self._pieces(value):
            total.update(b"%d:%b" % (len(piece), piece))
        return total.hexdigest()

    def _pieces(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
        else:
            parts = self._parts(value)
            yield b"[%d" % len(parts)
            for part in parts:
                yield from self._pieces(part)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple | dict):
            return list(value.items() if isinstance(value, dict) else value)
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return [value.__name__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, type | FunctionType):
            return self._code(value)
        if sp.issparse(value):
            return [value.shape, *sp.find(value)]
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        for inner in ("__wrapped__", "fget", "func"):  # Decorated functions and properties.
            if isinstance(function := getattr(value, inner, None), FunctionType):
                return [function, getattr(value, "args", None), getattr(value, "keywords", None)]
        if not _has_module(type(value)) and id(value) not in self._seen:
            self._seen[id(value)] = value
            return [type(value), getattr(value, "__dict__", None)]
        self.modules.add(type(value).__module__)
        try:
            return [cloudpickle.dumps(value) if _has_module(type(value)) else None]
        except Exception:  # Such as a lock. If a run needs it, sending the case says so.
            return [type(value).__name__]

    def _code(self, value: type | FunctionType) -> list[Any]:
        if _has_module(value):
            self.modules.add(value.__module__)
            return [value.__qualname__]
        if id(value) in self._seen:
            return [value.__name__]
        self._seen[id(value)] = value
        if isinstance(value, type):
            members = {
                name: member
                for name, member in vars(value).items()
                if not name.startswith(("__", "_abc_")) or isinstance(member, FunctionType)
            }
            # The values of options are in the scenario's text, and ranges do not alter a run.
            members.pop("tuning", None)
            return [value.__name__] if issubclass(value, Options) else [value.__bases__, members]
        used = {name: value.__globals__.get(name) for name in _names(value.__code__)}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]


def _has_module(code: Any) -> bool:
    """Whether another process finds this class or function by importing it."""
    module = sys.modules.get(code.__module__) if code.__module__ != "__main__" else None
    if module is None or "<" in code.__qualname__:
        return False
    # A class made by type() claims the module of its metaclass, which does not hold it.
    is_made = isinstance(code, type) and issubclass(code, Plugin)
    return not is_made or hasattr(module, code.__qualname__.partition(".")[0])


def _names(code: CodeType) -> Iterator[str]:
    """The global names that a function reads."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
