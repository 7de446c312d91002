"""A checked scenario: every section validated, and every plug-in found."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import tomli_w

from cosim.clock import Timeline, format_duration, parse_duration
from cosim.errors import InputError, PluginError, located, suggest
from cosim.options import Options, find_file, validate
from cosim.plugin.registry import Entry, PluginSource, Registry, own_traceback
from cosim.schema import MAX_DELAY_STEPS, FeederSection, Optimum, Sections
from cosim.source import Draft, ScenarioSource, read_draft

DEFAULT_PROFILES = {"solar": "clouds", "load": "residential", "head_setpoint": None}
OPTIMUM_SAMPLES = 240
Controllers = Iterable[str | type] | Mapping[str, str | type | Mapping[str, Any]]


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
        return {"plugin": self.entry.name} | period | _dump(self.options)


@dataclass(frozen=True)
class Scenario:
    place: str
    sections: Sections
    timeline: Timeline
    grid: Choice
    controllers: dict[str, Choice]
    record_steps: int
    optimum_steps: int | None
    # A replay has none of these three: it takes the feeder and the inputs from the trace.
    feeder: FeederSection | None = None
    reader: Choice | None = None
    profiles: dict[str, Choice] = field(default_factory=dict)

    def choices(self) -> list[Choice]:
        readers = [self.reader] if self.reader else []
        return [*readers, self.grid, *self.profiles.values(), *self.controllers.values()]

    def text(self) -> str:
        """As TOML, with every default written out."""
        resolved: dict[str, Any] = {
            "grid": self.grid.table(),
            "controllers": {label: choice.table() for label, choice in self.controllers.items()},
        }
        if self.feeder and self.reader:
            source = self.feeder.source
            source = str(source) if isinstance(source, str | Path) else f"<{type(source).__name__}>"
            feeder = self.feeder.model_copy(update={"source": source})
            resolved["feeder"] = _dump(feeder) | _dump(self.reader.options)
            resolved["profiles"] = {name: choice.table() for name, choice in self.profiles.items()}
        return tomli_w.dumps(_dump(self.sections.model_copy(update=resolved)))


def load_scenario(
    source: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    controllers: Controllers | None = None,
    plugins: Iterable[PluginSource] = (),
    optimum: bool = False,
) -> Scenario:
    """Read and check a scenario. The arguments are those of `cosim.run`."""
    wanted = as_list(
        controllers.values() if isinstance(controllers, Mapping) else controllers or ()
    )
    named = [item.get("plugin") if isinstance(item, Mapping) else item for item in wanted]
    registry = Registry([*as_list(plugins), *(item for item in named if isinstance(item, type))])
    draft = read_draft(source)
    written = list(draft.controllers())
    draft.update(overrides or {})
    labels = list(controllers) if isinstance(controllers, Mapping) else [None] * len(wanted)
    chosen = [add_controller(draft, registry, *pair) for pair in zip(wanted, labels, strict=True)]
    draft.update(overrides or {})  # They hold for the controllers just added, too.
    for label, table in draft.controllers().items():
        if label not in written + chosen and isinstance(table, dict) and "plugin" not in table:
            mend = suggest(label, written + chosen)
            raise InputError(f"{draft.place}: there is no controller {label!r} to change. {mend}")
    if chosen:
        draft.tables["controllers"] = {label: draft.controllers()[label] for label in chosen}
    if optimum:
        draft.tables.setdefault("optimum", {})
    scenario = resolve(draft, registry)
    _warn_of_unused(registry, scenario)
    return scenario


def as_list(items: Any) -> list[Any]:
    """Where several names, files or classes are expected, one alone will do."""
    return [items] if isinstance(items, str | PathLike | ModuleType | type) else list(items)


def add_controller(draft: Draft, registry: Registry, item: Any, label: str | None = None) -> str:
    """Add a plug-in's name, class or table, unless it is a label already. Returns the label."""
    tables = draft.controllers()
    if label is None and isinstance(item, str):
        is_plugin = ("controller", item) in registry.entries
        if item in tables and ("plugin" in tables[item] or not is_plugin):
            return item
        if not is_plugin:
            known = [*tables, *(entry.name for entry in registry.of_kind("controller"))]
            raise InputError(
                f"{draft.place}: {item!r} is neither a controller's label nor a plug-in. "
                + suggest(item, dict.fromkeys(known))
            )
    table = dict(item) if isinstance(item, Mapping) else {"plugin": item}
    if isinstance(table.get("plugin"), type):
        table["plugin"] = registry.name_of(table["plugin"])
    if label is None:
        label = str(table.get("plugin"))
        if not isinstance(item, Mapping) and tables.get(label, {}).get("plugin") == label:
            return label
    tables[label] = table
    return label


def resolve(draft: Draft, registry: Registry, with_sources: bool = True) -> Scenario:
    """Check a draft. Without sources, `[feeder]` and `[profiles]` are kept but not looked at."""
    with located(draft.place):
        sections = validate(Sections, draft.tables, "", draft.folder)
        timeline = sections.time.timeline()
        network = sections.network
        if timeline.steps_up(network.delay + network.jitter) > MAX_DELAY_STEPS:
            raise InputError(
                f"network.delay: with jitter it exceeds the limit of {MAX_DELAY_STEPS} steps. "
                "Use network.outages for a long silence"
            )
        with located("record.every"):
            every = sections.record.every
            record_steps = 1 if every is None else timeline.steps(every)
        optimum_steps = None
        if sections.optimum:
            with located("optimum.every"):
                every = sections.optimum.every
                default = -(-timeline.rows // OPTIMUM_SAMPLES)
                optimum_steps = default if every is None else timeline.steps(every)
            solved = Optimum.model_construct(every=optimum_steps * timeline.step_s)
            sections = sections.model_copy(update={"optimum": solved})
        tables = _Tables(registry, draft.folder, timeline)
        scenario = Scenario(
            place=draft.place,
            sections=sections,
            timeline=timeline,
            grid=tables.choose("grid", "grid", {"plugin": "ac"} | sections.grid),
            controllers={
                label: tables.controller(label, table)
                for label, table in sections.controllers.items()
            },
            record_steps=record_steps,
            optimum_steps=optimum_steps,
        )
        if not with_sources:
            return scenario
        feeder, reader = tables.feeder(sections.feeder)
        profiles = tables.profiles(sections.profiles)
        return replace(scenario, feeder=feeder, reader=reader, profiles=profiles)


@dataclass(frozen=True)
class _Tables:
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
        return Choice(key, entry, validate(entry.cls.Options, options, key, self.folder, own))

    def controller(self, label: str, table: dict[str, Any]) -> Choice:
        if "/" in label or not label.isprintable() or not label.strip(". ") or len(label) > 100:
            raise InputError(
                f"controllers: the label {label!r} cannot name a group of the trace. "
                'Use up to 100 printable characters, without "/"'
            )
        key = f"controllers.{label}"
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


def _dump(options: Options) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude_none=True, by_alias=True)


def _warn_of_unused(registry: Registry, scenario: Scenario) -> None:
    used = {choice.entry.origin for choice in scenario.choices()}
    for entry in registry.handed_in:
        if entry.origin not in used:
            used.add(entry.origin)
            mend = f" Choose it with -c {entry.name}, or" if entry.kind == "controller" else ""
            warnings.warn(
                f"nothing from {entry.origin} is used.{mend or ' To use it,'} write "
                f'plugin = "{entry.name}" in the scenario',
                stacklevel=4,
            )
