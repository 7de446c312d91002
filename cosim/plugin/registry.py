"""Finding plug-ins: installed ones by entry point, and those that the user hands in."""

import inspect
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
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
from cosim.plugin.loading import Installed, import_file, installed_modules, own_traceback
from cosim.plugin.metric import Metric
from cosim.plugin.profile import Profile
from cosim.plugin.reader import FeederReader
from cosim.scenario.options import Options
from cosim.scenario.schema import FRAMEWORK_KEYS
from cosim.series import OVER_TIME

KINDS: dict[str, tuple[str, type]] = {
    "controller": ("cosim_controllers", Controller),
    "grid": ("cosim_grids", Grid),
    "profile": ("cosim_profiles", Profile),
    "feeder reader": ("cosim_feeder_readers", FeederReader),
    "metric": ("cosim_metrics", Metric),
    "device": ("cosim_devices", Device),
}
"""The hook and the base class of each kind of plug-in."""
RESERVED = {
    "controller": (
        *("none", "proximal_admm", "multi_area_admm"),
        *("double_smoothing", "volt_var", "projected_gradient"),
    ),
    "grid": ("ac", "linear", "opendss"),
    "profile": ("constant", "schedule", "csv", "clouds", "residential", "weather"),
    "feeder reader": ("ieee37", "matpower", "opendss", "pandapower", "tables"),
    "metric": ("curtailment_fairness", "voltage_deviation"),
    "device": ("battery", "ev", "flexible_load"),
}
"""The built-in names that came with their kind. Any other was once free, so a user's plug-in may
have it already, and keeps it."""
PluginSource = str | PathLike[str] | ModuleType | type
"""A Python file, an imported module, or a class."""


@dataclass(frozen=True)
class Entry:
    """A plug-in's class under its name, and where it came from."""

    kind: str
    name: str
    cls: Any
    origin: str
    version: str

    @property
    def is_live(self) -> bool:
        """Whether it was handed in from Python as a class or a module."""
        return self.origin.startswith(("class ", "module "))

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.name

    @property
    def gives_way(self) -> bool:
        """Whether it is a built-in one whose name a user's plug-in may take."""
        return self.origin.startswith("gridcosim (") and self.name not in RESERVED[self.kind]


def _name_of_class(cls: type) -> str:
    """The name under which a class that is handed in is known: MyDroop is "my_droop"."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()


class Registry:
    """Every plug-in that one command may use. Nothing is imported because a file names it.

    A faulty plug-in is warned of, and stops only a run that asks for it. But whoever hands in a
    file, a module or a class means to use it, so that is refused if none of it can be used.
    """

    def __init__(self, sources: Iterable[PluginSource] = ()) -> None:
        self.entries: dict[tuple[str, str], Entry] = {}
        self.faults: dict[tuple[str, str], str] = {}
        """Why each of these names cannot be used."""
        self.broken: list[str] = []
        """Installed modules whose plug-ins are not even known by name."""
        self.handed_in: list[Entry] = []
        self._manager = pluggy.PluginManager("cosim")
        self._manager.add_hookspecs(hooks)
        for installed in installed_modules():
            self._add_installed(installed)
        for source in sources:
            self._add_handed_in(source)

    def find(self, kind: str, name: object) -> Entry:
        if isinstance(name, str) and (kind, name) in self.entries:
            return self.entries[kind, name]
        if fault := self.faults.get((kind, str(name))):
            raise PluginError(fault)
        known = [entry.name for entry in self.of_kind(kind)]
        broken = f" These failed to import: {', '.join(self.broken)}." if self.broken else ""
        raise PluginError(
            f"there is no {kind} plug-in {name!r}. {suggest(str(name), known)} "
            f"For one of your own, install it or give its file with --plugin.{broken}"
        )

    def of_kind(self, kind: str) -> list[Entry]:
        return [entry for key, entry in sorted(self.entries.items()) if key[0] == kind]

    def name_of(self, cls: type) -> str:
        return next(entry.name for entry in self.entries.values() if entry.cls is cls)

    def _add_installed(self, installed: Installed) -> None:
        origin = installed.origin
        try:
            offers = self._offers(installed.point.load(), origin, installed.version)
        except (Exception, SystemExit) as error:
            self.broken.append(origin)
            reason = f"{type(error).__name__}: {error}"
            if isinstance(error, PluginError):
                reason = str(error).removeprefix(f"plug-in {origin}").lstrip(": ")
            _warn(f"plug-in {origin} failed to import and is left out: {reason}")
            return
        for entry in offers:
            if fault := _fault(entry) or self._clash(entry):
                self._leave_out(entry, fault)
            else:
                self._add(entry)

    def _add_handed_in(self, source: PluginSource) -> None:
        offers = self._offers_of(source)
        faults = [_fault(entry) for entry in offers]
        if faults and all(faults):
            raise PluginError(faults[0])
        for entry, fault in zip(offers, faults, strict=True):
            if clash := self._clash(entry):
                raise PluginError(fault or clash)
            if fault:
                self._leave_out(entry, fault)
            else:
                self.faults.pop(entry.key, None)
                self._add(entry)
                self.handed_in.append(entry)

    def _add(self, entry: Entry) -> None:
        if entry.key not in self.faults and not (entry.gives_way and entry.key in self.entries):
            self.entries[entry.key] = entry

    def _leave_out(self, entry: Entry, fault: str) -> None:
        """Its namesake goes too, because a scenario with that name might mean either."""
        self.entries.pop(entry.key, None)
        self.faults[entry.key] = fault
        _warn(f"{fault}. Until then, {entry.name!r} is left out")

    def _clash(self, entry: Entry) -> str | None:
        other = self.entries.get(entry.key)
        if other is None or other.gives_way or entry.gives_way:
            return None
        return (
            f"two {entry.kind} plug-ins are named {entry.name!r}: one from {other.origin} and "
            f"one from {entry.origin}. Rename or remove one"
        )

    def _offers_of(self, source: PluginSource) -> list[Entry]:
        if isinstance(source, type):
            if any(entry.cls is source for entry in self.entries.values()):
                return []
            kinds = [kind for kind, (_, base) in KINDS.items() if issubclass(source, base)]
            origin = f"class {source.__module__}.{source.__qualname__}"
            kind = kinds[0] if kinds else "controller"
            return [Entry(kind, _name_of_class(source), source, origin, "unversioned")]
        if isinstance(source, ModuleType):
            version = str(getattr(source, "__version__", "unversioned"))
            return self._offers(source, f"module {source.__name__}", version)
        if isinstance(source, str | PathLike):
            module = import_file(Path(source))
            return self._offers(module, str(source), module.__name__.rpartition("_")[2])
        raise PluginError(f"{source!r} is not a plug-in. Give a class, a module or a .py file")

    def _offers(self, module: object, origin: str, version: str) -> list[Entry]:
        """What a module's hooks return, unchecked."""
        if self._manager.is_registered(module):
            return []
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
        entries = []
        for caller in callers:
            if caller.name not in kind_of:
                mend = suggest(caller.name, kind_of)
                raise PluginError(f"plug-in {origin}: there is no hook {caller.name!r}. {mend}")
            others = self._manager.get_plugins() - {module}
            try:
                offers = self._manager.subset_hook_caller(caller.name, others)()
            except (Exception, SystemExit) as error:
                raise PluginError(
                    f"plug-in {origin}: {caller.name}() raised an error\n{own_traceback(error)}"
                ) from error
            if not offers or not all(isinstance(offer, dict) for offer in offers):
                raise PluginError(f"plug-in {origin}: {caller.name}() must return {{name: class}}")
            entries += [
                Entry(kind_of[caller.name], name, cls, origin, version)
                for offer in offers
                for name, cls in offer.items()
            ]
        return entries


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _fault(entry: Entry) -> str | None:
    """How a plug-in breaks the contract of its kind, if it does."""
    base, cls = KINDS[entry.kind][1], entry.cls
    place = f"plug-in {entry.name!r} from {entry.origin}"
    if not isinstance(entry.name, str) or not entry.name:
        return f"{place}: its name must be text"
    if not (isinstance(entry.cls, type) and issubclass(entry.cls, base)):
        return f"{place} must be a subclass of cosim.{base.__name__}"
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        return f"{place} lacks a method. Define {missing}()"
    arguments = ("options", "context", "area") if issubclass(cls, Agent) else ("options", "context")
    try:
        inspect.signature(cls).bind(*arguments)
    except TypeError:
        return f"{place} has an __init__ of its own. Rename it to setup"
    if not (isinstance(cls.Options, type) and issubclass(cls.Options, Options)):
        return f"{place}: its Options must be a subclass of cosim.Options"
    reserved = {"plugin", *FRAMEWORK_KEYS.get(entry.kind, ())}
    if taken := sorted(reserved & cls.Options.model_fields.keys()):
        return f"{place}: the key {taken[0]!r} is the framework's. Rename the option"
    if issubclass(cls, Metric) and str(cls.over_time) not in OVER_TIME:
        mend = suggest(str(cls.over_time), OVER_TIME)
        return f"{place}: its over_time is {cls.over_time!r}. {mend}"
    return None
