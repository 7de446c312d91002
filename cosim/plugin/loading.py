"""Importing the modules that hold plug-ins: installed ones, and the user's own files."""

import hashlib
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from importlib import invalidate_caches
from importlib.metadata import EntryPoint, distributions
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pluggy

from cosim.errors import PluginError
from cosim.jit import watch_caches

FILE_PLUGIN = "cosim_plugin_"
"""How the name of a module from `--plugin FILE.py` begins."""


class Installed(NamedTuple):
    point: EntryPoint
    origin: str
    version: str


def installed_modules() -> list[Installed]:
    """The entry points of the group "cosim". They are read again when any package has changed."""
    return _read_entry_points(tuple(_entry_point_files()))


def _entry_point_files() -> Iterator[tuple[str, int, int, int]]:
    """Each one on the import path, with its stamps. This is far quicker than reading them."""
    for folder in (os.path.abspath(entry) for entry in sys.path):
        try:
            records = [n for n in os.listdir(folder) if n.lower().endswith(("-info", "_info"))]
            files = [f"{folder}/{record}/entry_points.txt" for record in records]
        except OSError:  # An archive, or nothing.
            files = [folder]
        for file in files:
            with suppress(OSError):
                status = os.stat(file)
                yield file, status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache(maxsize=1)
def _read_entry_points(_stamps: object) -> list[Installed]:
    packages: dict[str, list[Installed]] = {}
    for package in distributions():
        try:
            if points := package.entry_points.select(group="cosim"):
                name, version = package.name, package.version
                found = [Installed(point, f"{name} ({point.value})", version) for point in points]
                packages.setdefault(re.sub(r"[-_.]+", "-", name).lower(), found)
        except Exception as error:
            warnings.warn(
                f"a package in {package.locate_file('')} has a damaged list of entry points "
                f"({error}), so any plug-in of it is left out",
                stacklevel=2,
            )
    return [installed for found in packages.values() for installed in found]


class _Imported(NamedTuple):
    path: Path
    beside: dict[str, tuple[Path, bytes]]
    """The modules that it imported from its own folder, each with its file and that file's text."""


_imported: dict[str, _Imported] = {}


def import_file(path: Path) -> ModuleType:
    """Import a file under a name that ends in a digest of its text, which serves as its version.

    It may import the files beside it. It is imported anew when one of those has changed.
    """
    try:
        source = path.expanduser().read_bytes()
    except OSError as error:
        raise PluginError(f"cannot read plug-in {path}: {error.strerror}. Check the path") from None
    name, file = FILE_PLUGIN + hashlib.sha256(source).hexdigest()[:12], path.expanduser().resolve()
    _forget_the_outdated(file.parent)
    if name in sys.modules and name in _imported and _imported[name].path == file:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__, known = str(file), set(sys.modules)
    sys.path.append(str(file.parent))
    invalidate_caches()
    # Python's bytecode files miss an edit that keeps the size and comes within the same second.
    writes_none, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(compile(decode_source(source), module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise PluginError(f"plug-in {path} failed to import\n{own_traceback(error)}") from error
    finally:
        sys.dont_write_bytecode = writes_none
        del sys.path[-1 - sys.path[::-1].index(str(file.parent))]
        earlier = _imported[name].beside if name in _imported else {}
        _imported[name] = _Imported(file, earlier | _from(file.parent, set(sys.modules) - known))
    for own in (name, *_imported[name].beside.keys() & sys.modules.keys()):
        watch_caches(sys.modules[own])
    return module


def imported_files() -> list[Path]:
    """Every file that `import_file` has read, and those beside them that they import."""
    beside = [file for imported in _imported.values() for file, _ in imported.beside.values()]
    return [*(imported.path for imported in _imported.values()), *beside]


def _from(folder: Path, names: set[str]) -> dict[str, tuple[Path, bytes]]:
    """Those of these modules that were found by looking in `folder`."""
    found = {}
    for name in names:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        stem = folder.joinpath(*name.split("."))
        if file in (stem.with_suffix(".py"), stem / "__init__.py"):
            found[name] = file, file.read_bytes()
    return found


def _forget_the_outdated(folder: Path) -> None:
    """Forget a folder's modules if one was edited, or if one would hide a namesake in `folder`."""

    def is_outdated(name: str, file: Path, text: bytes) -> bool:
        top = folder / name.partition(".")[0]
        hides = not file.is_relative_to(folder) and (top.is_dir() or Path(f"{top}.py").is_file())
        return hides or not file.is_file() or file.read_bytes() != text

    outdated = {
        imported.path.parent
        for imported in _imported.values()
        if any(is_outdated(name, *source) for name, source in imported.beside.items())
    }
    for name in [name for name, own in _imported.items() if own.path.parent in outdated]:
        for forgotten in (name, *_imported.pop(name).beside):
            sys.modules.pop(forgotten, None)


def own_traceback(error: BaseException) -> str:
    """The traceback of an error in a plug-in, without the framework's frames."""
    report = traceback.TracebackException.from_exception(error)
    framework = (Path(__file__).parents[1], Path(pluggy.__file__).parent)
    report.stack[:] = [
        frame
        for frame in report.stack
        if not any(map(Path(frame.filename).is_relative_to, framework))
    ]
    return "".join(report.format()).rstrip()
