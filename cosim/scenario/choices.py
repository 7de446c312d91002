"""The tables of a scenario that choose a plug-in, checked against that plug-in's options."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from cosim.clock import Timeline, format_duration, parse_duration
from cosim.errors import InputError, PluginError, located, suggest
from cosim.plugin.loading import own_traceback
from cosim.plugin.registry import FRAMEWORK_KEYS, Entry, Registry
from cosim.scenario.options import Options, find_file, validate
from cosim.scenario.schema import FeederSection, FleetSection
from cosim.series import DIMENSIONS, HEADINGS, RUN_KEYS, STUDY_KEYS

DEFAULT_PROFILES = {
    "solar": "clouds",
    "load": "residential",
    "load_q": None,
    "head_setpoint": None,
    "slack": None,
    "price": None,
}
MAX_LABEL_LENGTH = 100


@dataclass(frozen=True)
class Choice:
    """A plug-in with its options."""

    key: str
    entry: Entry
    options: Options
    period_s: float = 0.0
    framework: Mapping[str, Any] = field(default_factory=dict)
    """The keys of its table that are not the plug-in's, as they are stored."""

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
        return {"plugin": self.entry.name, **self.framework} | dump(self.options)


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

    def controller(self, label: str, table: dict[str, Any], stand_in: Entry | None) -> Choice:
        """With a `stand_in`, the table's own plug-in is not looked for, and its keys are kept."""
        key = _key("controllers", label)
        if stand_in:
            choice = Choice(key, stand_in, Options(), framework=table)
        else:
            choice = self.choose("controller", key, table, "period")
        with located(f"{key}.period"):
            period_s = parse_duration(table.get("period", format_duration(self.timeline.step_s)))
            self.timeline.steps(period_s)
        framework = {**choice.framework, "period": format_duration(period_s)}
        return replace(choice, period_s=period_s, framework=framework)

    def metric(self, label: str, table: dict[str, Any]) -> Choice:
        key = _key("metrics", label)
        if label in (*HEADINGS, *RUN_KEYS, *STUDY_KEYS) or label.endswith(("_low", "_high")):
            raise InputError(
                f"{key}: tables of metrics use that name, or that ending, for a column of their "
                "own. Choose another label"
            )
        return self.choose("metric", key, table)

    def fleet(self, label: str, table: dict[str, Any]) -> tuple[FleetSection, Choice]:
        key, own = _key("devices", label), FRAMEWORK_KEYS["device"]
        choice = self.choose("device", key, table, *own)
        shared = {name: value for name, value in table.items() if name in own}
        section = validate(FleetSection, shared, key, self.folder)
        return section, replace(choice, framework=dump(section))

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
        if found and found[0].gives_way and (path := self.folder / source).exists():
            # The user's own file or folder has the name of a feeder that was bundled later.
            found = [] if any(_accepts(entry, path.resolve()) for entry in readers) else found
        with located("feeder.source"):
            if not found and isinstance(source, str | PathLike):
                names = [entry.name for entry in readers if "accepts" not in vars(entry.cls)]
                try:
                    source = find_file(Path(source), self.folder)
                except InputError as error:
                    hint = "" if Path(source).suffix else f". {suggest(str(source), names)}"
                    raise InputError(f"{error}{hint}") from None
            readers.sort(key=lambda entry: entry not in self.registry.handed_in)
            found = found or [entry for entry in readers if _accepts(entry, source)]
            if not found:
                what = source if isinstance(source, Path) else f"a {type(source).__name__}"
                known = ", ".join(entry.name for entry in readers)
                raise InputError(f"no feeder reader takes {what}. Use a format of one of: {known}")
        reader = self.choose("feeder reader", "feeder", table | {"plugin": found[0].name}, *own)
        if "plugin" in table:
            raise InputError("feeder.plugin: unknown key. The source chooses the reader; remove it")
        return section.model_copy(update={"source": source}), reader


def _accepts(reader: Entry, source: object) -> bool:
    """Every reader is asked, so a faulty one must not stop the others."""
    try:
        return bool(reader.cls.accepts(source))
    except (Exception, SystemExit) as error:
        warnings.warn(
            f"feeder reader {reader.name!r} from {reader.origin} is left out: accepts() raised "
            f"{type(error).__name__}: {error}",
            stacklevel=2,
        )
        return False


def _key(section: str, label: str) -> str:
    """The dotted key of a labelled table. The label must be fit for a name in the trace."""
    is_fit = label.isprintable() and label.strip(". ") and len(label) <= MAX_LABEL_LENGTH
    if "/" in label or not is_fit:
        raise InputError(
            f"{section}: the label {label!r} cannot name a group of the trace. "
            f'Use up to {MAX_LABEL_LENGTH} printable characters, without "/"'
        )
    if label in DIMENSIONS and section != "devices":
        raise InputError(
            f"{section}.{label}: a trace has a dimension of that name. Choose another label"
        )
    return f"{section}.{label}"


def dump(options: Options) -> dict[str, Any]:
    """The options as a TOML table. A default that TOML cannot hold is left out, to apply again."""
    table: dict[str, Any] = {}
    for name, declared in type(options).model_fields.items():
        value = getattr(options, name)
        try:
            written = options.model_dump(
                mode="json", include={name}, exclude_none=True, by_alias=True, warnings=False
            )
            json.dumps(written, allow_nan=False), tomli_w.dumps(written)
        except (TypeError, ValueError):
            written = {}
        if not written and name in options.model_fields_set and value is not declared.default:
            raise InputError(
                f"{name} = {value!r} cannot be stored in the trace, so the run could not be "
                "replayed. Use finite numbers, text, truth values, lists and tables"
            )
        table |= written
    return table
