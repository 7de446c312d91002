"""Finding plug-ins: installed ones by entry point, and those that the user hands in."""

import hashlib
import inspect
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points
from importlib.util import decode_source
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import pluggy

from cosim.errors import PluginError, suggest
from cosim.plugin import hooks
from cosim.plugin.controller import Agent, Controller
from cosim.plugin.device import Device
from cosim.plugin.grid import Grid
from cosim.plugin.metric import Metric
from cosim.plugin.profile import Profile
from cosim.plugin.reader import FeederReader
from cosim.scenario.options import Options
from cosim.scenario.schema import FleetSection
from cosim.series import OVER_TIME

KINDS: dict[str, tuple[str, type]] = {
    "controller": ("cosim_controllers", Controller),
    "grid": ("cosim_grids", Grid),
    "profile": ("cosim_profiles", Profile),
    "feeder reader": ("cosim_feeder_readers", FeederReader),
    "metric": ("cosim_metrics", Metric),
    "device": ("cosim_devices", Device),
}
FRAMEWORK_KEYS = {"controller": ("period",), "device": tuple(FleetSection.model_fields)}
"""What a plug-in's table holds beside `plugin` and its options."""
PluginSource = str | PathLike[str] | ModuleType | type
"""A Python file, an imported module, or a class."""


@dataclass(frozen=True)
class Entry:
    kind: str
    name: str
    cls: Any
    origin: str
    version: str

    @property
    def is_live(self) -> bool:
        """Whether it was handed in from Python as a class or a module."""
        return self.origin.startswith(("class ", "module "))


def class_name(cls: type) -> str:
    """The name under which a class that is handed in is known: MyDroop is "my_droop"."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()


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


class Registry:
    """Every plug-in that one command may use. Nothing is imported because a file names it."""

    def __init__(self, sources: Iterable[PluginSource] = ()) -> None:
        self.entries: dict[tuple[str, str], Entry] = {}
        self.broken: list[str] = []
        self._manager = pluggy.PluginManager("cosim")
        self._manager.add_hookspecs(hooks)
        for point in entry_points(group="cosim"):
            assert point.dist is not None
            origin = f"{point.dist.name} ({point.value})"
            try:
                module = point.load()
            except (Exception, SystemExit) as error:
                self.broken.append(origin)
                warnings.warn(
                    f"plug-in {origin} failed to import and is left out: "
                    f"{type(error).__name__}: {error}",
                    stacklevel=2,
                )
            else:
                self._add_module(module, origin, point.dist.version)
        installed = len(self.entries)
        for source in sources:
            self._add_source(source)
        self.handed_in = list(self.entries.values())[installed:]

    def find(self, kind: str, name: object) -> Entry:
        if not isinstance(name, str) or (kind, name) not in self.entries:
            known = [entry.name for entry in self.of_kind(kind)]
            broken = f" These failed to import: {', '.join(self.broken)}." * bool(self.broken)
            raise PluginError(
                f"there is no {kind} plug-in {name!r}. {suggest(str(name), known)} "
                f"For one of your own, install it or give its file with --plugin.{broken}"
            )
        return self.entries[kind, name]

    def of_kind(self, kind: str) -> list[Entry]:
        return [entry for key, entry in sorted(self.entries.items()) if key[0] == kind]

    def name_of(self, cls: type) -> str:
        return next(entry.name for entry in self.entries.values() if entry.cls is cls)

    def _add_source(self, source: PluginSource) -> None:
        if isinstance(source, type):
            kinds = [kind for kind, (_, base) in KINDS.items() if issubclass(source, base)]
            if all(entry.cls is not source for entry in self.entries.values()):
                origin = f"class {source.__module__}.{source.__qualname__}"
                kind = kinds[0] if kinds else "controller"
                self._add(Entry(kind, class_name(source), source, origin, "unversioned"))
        elif isinstance(source, ModuleType):
            version = str(getattr(source, "__version__", "unversioned"))
            self._add_module(source, f"module {source.__name__}", version)
        elif isinstance(source, str | PathLike):
            module = import_file(Path(source))
            self._add_module(module, str(source), module.__name__.rpartition("_")[2])
        else:
            raise PluginError(f"{source!r} is not a plug-in. Give a class, a module or a .py file")

    def _add_module(self, module: object, origin: str, version: str) -> None:
        if self._manager.is_registered(module):
            return
        try:
            self._manager.register(module, origin)
        except (pluggy.PluginValidationError, ValueError) as error:
            raise PluginError(f"plug-in {origin}: {' '.join(str(error).split())}") from None
        kind_of = {hook: kind for kind, (hook, _) in KINDS.items()}
        callers = self._manager.get_hookcallers(module) or []
        if not callers:
            raise PluginError(
                f"plug-in {origin} has no hook. Mark a function such as cosim_controllers() "
                "with @cosim.hookimpl"
            )
        for caller in callers:
            if caller.name not in kind_of:
                mend = suggest(caller.name, kind_of)
                raise PluginError(f"plug-in {origin}: there is no hook {caller.name!r}. {mend}")
            others = self._manager.get_plugins() - {module}
            try:
                offers = self._manager.subset_hook_caller(caller.name, others)()
            except Exception as error:
                raise PluginError(
                    f"plug-in {origin}: {caller.name}() raised an error\n{own_traceback(error)}"
                ) from error
            if not offers or not all(isinstance(offer, dict) for offer in offers):
                raise PluginError(f"plug-in {origin}: {caller.name}() must return {{name: class}}")
            for offer in offers:
                for name, cls in offer.items():
                    self._add(Entry(kind_of[caller.name], name, cls, origin, version))

    def _add(self, entry: Entry) -> None:
        base, cls = KINDS[entry.kind][1], entry.cls
        place = f"plug-in {entry.name!r} from {entry.origin}"
        if not isinstance(entry.name, str) or not entry.name:
            raise PluginError(f"{place}: its name must be text")
        if not (isinstance(cls, type) and issubclass(cls, base)):
            raise PluginError(f"{place} must be a subclass of cosim.{base.__name__}")
        if inspect.isabstract(cls):
            missing = ", ".join(sorted(entry.cls.__abstractmethods__))
            raise PluginError(f"{place} lacks a method. Define {missing}()")
        try:
            inspect.signature(cls).bind(*range(3 if issubclass(cls, Agent) else 2))
        except TypeError:
            raise PluginError(f"{place} has an __init__ of its own. Rename it to setup") from None
        if not (isinstance(entry.cls.Options, type) and issubclass(entry.cls.Options, Options)):
            raise PluginError(f"{place}: its Options must be a subclass of cosim.Options")
        reserved = {"plugin", *FRAMEWORK_KEYS.get(entry.kind, ())}
        if taken := sorted(reserved & entry.cls.Options.model_fields.keys()):
            raise PluginError(
                f"{place}: the key {taken[0]!r} is the framework's. Rename the option"
            )
        if issubclass(cls, Metric) and cls.over_time not in OVER_TIME:
            mend = suggest(str(cls.over_time), OVER_TIME)
            raise PluginError(f"{place}: its over_time is {cls.over_time!r}. {mend}")
        if other := self.entries.get((entry.kind, entry.name)):
            raise PluginError(
                f"two {entry.kind} plug-ins are named {entry.name!r}: one from {other.origin} and "
                f"one from {entry.origin}. Rename or remove one"
            )
        self.entries[entry.kind, entry.name] = entry


def import_file(path: Path) -> ModuleType:
    """Import a file under a name that ends in a digest of its text, which serves as its version."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise PluginError(f"cannot read plug-in {path}: {error.strerror}. Check the path") from None
    name = f"cosim_plugin_{hashlib.sha256(source).hexdigest()[:12]}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    sys.path.append(folder := str(path.resolve().parent))  # It may import the files beside it.
    try:
        exec(compile(decode_source(source), module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise PluginError(f"plug-in {path} failed to import\n{own_traceback(error)}") from error
    finally:
        sys.path.remove(folder)
    return module
