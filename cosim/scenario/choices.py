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
from cosim.plugin.registry import Entry, Registry
from cosim.scenario.options import Options, T, find_file, validate
from cosim.scenario.schema import FRAMEWORK_KEYS, FeederSection, FleetSection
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

    def choose(self, kind: str, key: str, table: dict[str, Any], *others: str) -> Choice:
        """`others` are further keys of the table that are not the plug-in's."""
        if "plugin" not in table:
            near = get_close_matches("plugin", table, cutoff=0.75)
            mend = f"Rename {near[0]!r}" if near else 'Add plugin = "NAME"'
            raise InputError(f"{key}.plugin: this is required. {mend}")
        with located(f"{key}.plugin"):
            entry = self.registry.find(kind, table["plugin"])
        own = ("plugin", *FRAMEWORK_KEYS.get(kind, ()), *others)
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
            choice = self.choose("controller", key, table)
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
        key = _key("devices", label)
        choice = self.choose("device", key, table)
        section = self._section(FleetSection, key, table)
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
        section = self._section(FeederSection, "feeder", table)
        with located("feeder.source"):
            entry, source = self._reader_of(section.source)
        chosen = table | {"plugin": entry.name}
        reader = self.choose("feeder reader", "feeder", chosen, *FeederSection.model_fields)
        if "plugin" in table:
            raise InputError("feeder.plugin: unknown key. The source chooses the reader; remove it")
        return section.model_copy(update={"source": source}), reader

    def _section(self, model: type[T], key: str, table: dict[str, Any]) -> T:
        """The framework's part of a table that it shares with a plug-in."""
        own = {name: value for name, value in table.items() if name in model.model_fields}
        return validate(model, own, key, self.folder)

    def _reader_of(self, source: Any) -> tuple[Entry, Any]:
        """The reader of this name, or the first to accept the source, whose path is then whole."""
        readers = self.registry.of_kind("feeder reader")
        if isinstance(source, str) and (named := self._reader_named(source, readers)):
            return named, source
        if isinstance(source, str | PathLike):
            try:
                source = find_file(Path(source), self.folder)
            except InputError as error:
                names = [entry.name for entry in readers if "accepts" not in vars(entry.cls)]
                hint = "" if Path(source).suffix else f". {suggest(str(source), names)}"
                raise InputError(f"{error}{hint}") from None
        readers.sort(key=lambda entry: entry not in self.registry.handed_in)
        if accepting := [entry for entry in readers if _accepts(entry, source)]:
            return accepting[0], source
        what = source if isinstance(source, Path) else f"a {type(source).__name__}"
        known = ", ".join(entry.name for entry in readers)
        raise InputError(f"no feeder reader takes {what}. Use a format of one of: {known}")

    def _reader_named(self, name: str, readers: list[Entry]) -> Entry | None:
        """A feeder that was bundled later does not hide the user's own file of that name."""
        named, path = self.registry.entries.get(("feeder reader", name)), self.folder / name
        may_be_hiding = named is not None and named.gives_way and path.exists()
        if may_be_hiding and any(_accepts(entry, path.resolve()) for entry in readers):
            return None
        return named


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
            json.dumps(written, allow_nan=False)  # Each raises for what it cannot hold.
            tomli_w.dumps(written)
        except (TypeError, ValueError):
            written = {}
        if not written and name in options.model_fields_set and value is not declared.default:
            raise InputError(
                f"{name} = {value!r} cannot be stored in the trace, so the run could not be "
                "replayed. Use finite numbers, text, truth values, lists and tables"
            )
        table |= written
    return table
