"""The tables of a scenario that choose a plug-in, checked against that plug-in's options."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from cosim.clock import Timeline, format_duration, parse_duration
from cosim.errors import InputError, PluginError, located, suggest
from cosim.plugin.registry import Entry, Registry, own_traceback
from cosim.scenario.options import Options, find_file, validate
from cosim.scenario.schema import FeederSection
from cosim.series import DIMENSIONS

DEFAULT_PROFILES = {"solar": "clouds", "load": "residential", "head_setpoint": None}


@dataclass(frozen=True)
class Choice:
    """A plug-in with its options."""

    key: str
    entry: Entry
    options: Options
    period_s: float = 0.0

    def make(self, *arguments: Any) -> Any:
        """An instance. What it refuses with InputError is the scenario's fault."""
        with located(self.key):
            return self.entry.cls(self.options.model_copy(deep=True), *arguments)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report any other error raised inside as this plug-in's, with its own traceback."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            name = f"{self.entry.kind} {self.entry.name!r}"
            message = f"{self.key}: {name} raised an error\n{own_traceback(error)}"
            raise PluginError(message) from error

    def table(self) -> dict[str, Any]:
        period = {"period": format_duration(self.period_s)} if self.period_s else {}
        return {"plugin": self.entry.name} | period | dump(self.options)


@dataclass(frozen=True)
class PluginTables:
    """Checks the tables whose keys belong to a plug-in."""

    registry: Registry
    folder: Path
    timeline: Timeline

    def choose(self, kind: str, key: str, table: dict[str, Any], *framework: str) -> Choice:
        if "plugin" not in table:
            near = get_close_matches("plugin", table, cutoff=0.75)
            mend = f"Rename {near[0]!r}" if near else 'Add plugin = "NAME"'
            raise InputError(f"{key}.plugin: this is required. {mend}")
        with located(f"{key}.plugin"):
            entry = self.registry.find(kind, table["plugin"])
        own = ("plugin", *framework)
        options = {option: value for option, value in table.items() if option not in own}
        checked = validate(entry.cls.Options, options, key, self.folder, own)
        with located(key):
            dump(checked)
        return Choice(key, entry, checked)

    def controller(self, label: str, table: dict[str, Any]) -> Choice:
        if "/" in label or not label.isprintable() or not label.strip(". ") or len(label) > 100:
            raise InputError(
                f"controllers: the label {label!r} cannot name a group of the trace. "
                'Use up to 100 printable characters, without "/"'
            )
        key = f"controllers.{label}"
        if label in DIMENSIONS:
            raise InputError(f"{key}: a trace has a dimension of that name. Choose another label")
        choice = self.choose("controller", key, table, "period")
        with located(f"{key}.period"):
            period_s = parse_duration(table.get("period", format_duration(self.timeline.step_s)))
            self.timeline.steps(period_s)
        return replace(choice, period_s=period_s)

    def profiles(self, tables: dict[str, dict[str, Any]]) -> dict[str, Choice]:
        for name in tables.keys() - DEFAULT_PROFILES.keys():
            raise InputError(f"profiles.{name}: unknown key. {suggest(name, DEFAULT_PROFILES)}")
        choices = {}
        for name, default in DEFAULT_PROFILES.items():
            if default or name in tables:
                table = ({"plugin": default} if default else {}) | tables.get(name, {})
                choices[name] = self.choose("profile", f"profiles.{name}", table)
        return choices

    def feeder(self, table: dict[str, Any]) -> tuple[FeederSection, Choice]:
        own = tuple(FeederSection.model_fields)
        shared = {key: value for key, value in table.items() if key in own}
        section = validate(FeederSection, shared, "feeder", self.folder)
        readers, source = self.registry.of_kind("feeder reader"), section.source
        found = [entry for entry in readers if isinstance(source, str) and entry.name == source]
        with located("feeder.source"):
            if not found and isinstance(source, str | PathLike):
                names = [entry.name for entry in readers if "accepts" not in vars(entry.cls)]
                try:
                    source = find_file(Path(source), self.folder)
                except InputError as error:
                    hint = "" if Path(source).suffix else f". {suggest(str(source), names)}"
                    raise InputError(f"{error}{hint}") from None
            readers.sort(key=lambda entry: entry not in self.registry.handed_in)
            found = found or [entry for entry in readers if entry.cls.accepts(source)]
            if not found:
                what = source if isinstance(source, Path) else f"a {type(source).__name__}"
                known = ", ".join(entry.name for entry in readers)
                raise InputError(f"no feeder reader takes {what}. Use a format of one of: {known}")
        reader = self.choose("feeder reader", "feeder", table | {"plugin": found[0].name}, *own)
        if "plugin" in table:
            raise InputError("feeder.plugin: unknown key. The source chooses the reader; remove it")
        return section.model_copy(update={"source": source}), reader


def dump(options: Options) -> dict[str, Any]:
    """The options as a TOML table. A default that TOML cannot hold is left out, to apply again."""
    table: dict[str, Any] = {}
    for name, field in type(options).model_fields.items():
        value = getattr(options, name)
        try:
            written = options.model_dump(
                mode="json", include={name}, exclude_none=True, by_alias=True, warnings=False
            )
            json.dumps(written, allow_nan=False), tomli_w.dumps(written)
        except (TypeError, ValueError):
            written = {}
        if not written and name in options.model_fields_set and value is not field.default:
            raise InputError(
                f"{name} = {value!r} cannot be stored in the trace, so the run could not be "
                "replayed. Use finite numbers, text, truth values, lists and tables"
            )
        table |= written
    return table
