"""Pickling plug-ins as they are in this process, for a worker on the same machine.

Importing the user's modules anew would lose what the caller has set in them, and would pick up
edits that the caller has not imported. So their code travels whole, with the values that it uses.
"""

import io
import marshal
import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from cosim.jit import recipe
from cosim.plugin.loading import FILE_PLUGIN, installed_modules


def pack(value: Any) -> bytes:
    """`pickle.loads` gives it back."""
    pickler = _Pickler(stream := io.BytesIO())
    try:
        pickler.dump(value)
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


def is_in_a_library(path: Path) -> bool:
    return any(map(path.is_relative_to, _library_folders()))


def plugin_packages() -> set[str]:
    """The installed packages that offer plug-ins."""
    return {installed.point.module.partition(".")[0] for installed in installed_modules()}


@cache
def _library_folders() -> list[str]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return [*folders, *site.getsitepackages(), site.getusersitepackages()]


def _compiled_again(decorator: Any, function: FunctionType) -> Any:
    if function.__module__.startswith(FILE_PLUGIN):  # Cached code looks its module up by name.
        sys.modules.setdefault(function.__module__, ModuleType(function.__module__))
    return decorator(function)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.registered: list[ModuleType] = []
        self._decided = set(cloudpickle.list_registry_pickle_by_value())
        self._plugin_packages = plugin_packages()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # With its file's name, which tracebacks show.
            return marshal.loads, (marshal.dumps(value),)
        if made_from := recipe(value):  # Numba's own pickle would leave the cache behind.
            return _compiled_again, made_from
        if isinstance(value, ModuleType):
            self._decide(value.__name__)
        elif isinstance(value, type | FunctionType):
            self._decide(str(value.__module__))
        return super().reducer_override(value)

    def _decide(self, name: str) -> None:
        if name in self._decided:
            return
        self._decided.add(name)
        file, package = getattr(sys.modules.get(name), "__file__", None), name.partition(".")[0]
        if package in ("cosim", "cosim_plugins") or not (file and file.endswith(".py")):
            return
        if package in self._plugin_packages or not is_in_a_library(Path(file)):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            self.registered.append(sys.modules[name])
