"""A checked scenario: every section validated, and every plug-in found."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from types import ModuleType
from typing import Any

import tomli_w

from cosim.clock import Timeline
from cosim.errors import InputError, UnusedPluginWarning, located, suggest
from cosim.plugin.registry import Entry, PluginSource, Registry
from cosim.scenario.choices import Choice, PluginTables, dump
from cosim.scenario.options import validate
from cosim.scenario.schema import MAX_DELAY_STEPS, FeederSection, FleetSection, Sections
from cosim.scenario.source import Draft, ScenarioSource, read_draft

OPTIMUM_SAMPLES = 240
_OFF = {
    "time.warm_up": "0s",
    "limits.at": [],
    "sensors.loads": False,
    "sensors.angles": False,
    "model": {"impedance_error": 0.0},
    "events": [],
    "devices": {},
    "metrics": {},
}
"""Features that are not stored while they are off, so that a scenario which uses none of them reads
the same in every release."""
Controllers = Iterable[str | type] | Mapping[str, str | type | Mapping[str, Any]]


@dataclass(frozen=True)
class Scenario:
    place: str
    sections: Sections
    timeline: Timeline
    grid: Choice
    controllers: dict[str, Choice]
    metrics: dict[str, Choice]
    devices: dict[str, Choice]
    fleets: dict[str, FleetSection]
    """Where the devices of each label are."""
    warm_up_rows: int
    record_steps: int
    optimum_steps: int | None
    # A replay has none of these three: it takes the feeder and the inputs from the trace.
    feeder: FeederSection | None = None
    reader: Choice | None = None
    profiles: dict[str, Choice] = field(default_factory=dict)

    @property
    def placement_seed(self) -> int:
        """It draws the loads at which a `share` puts PV or devices."""
        own = self.feeder.placement_seed if self.feeder else None
        return self.sections.seed if own is None else own

    def choices(self) -> list[Choice]:
        readers = [self.reader] if self.reader else []
        labelled = (self.profiles, self.devices, self.metrics, self.controllers)
        return [*readers, self.grid, *(choice for own in labelled for choice in own.values())]

    def with_seed(self, seed: int) -> "Scenario":
        return replace(self, sections=self.sections.model_copy(update={"seed": seed}))

    def choices_of(self, label: str) -> list[Choice]:
        """The plug-ins of which one controller's run has instances of its own."""
        return [self.grid, *self.devices.values(), *self.metrics.values(), self.controllers[label]]

    def text(self) -> str:
        """As TOML, with every default written out."""
        resolved: dict[str, Any] = {"grid": self.grid.table()}
        for section in ("controllers", "metrics", "devices"):
            resolved[section] = {label: c.table() for label, c in getattr(self, section).items()}
        if self.feeder and self.reader:
            resolved["feeder"] = dump(self.feeder.without_object()) | dump(self.reader.options)
            resolved["profiles"] = {name: choice.table() for name, choice in self.profiles.items()}
        tables = dump(self.sections.model_copy(update=resolved))
        for key, off in _OFF.items():
            section, _, name = key.rpartition(".")
            table = tables[section] if section else tables
            if table.get(name) == off:
                del table[name]
        return tomli_w.dumps(tables)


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
    draft = read_draft(source)
    written = list(draft.controllers())
    draft.update(overrides or {})
    named += [table["plugin"] for table in _with_a_class(draft.tables)]
    registry = Registry([*as_list(plugins), *(item for item in named if isinstance(item, type))])
    labels = list(controllers) if isinstance(controllers, Mapping) else [None] * len(wanted)
    chosen = [add_controller(draft, registry, *pair) for pair in zip(wanted, labels, strict=True)]
    draft.update(overrides or {})  # They hold for the controllers just added, too.
    for table in _with_a_class(draft.tables):
        table["plugin"] = registry.name_of(table["plugin"])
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


def _with_a_class(table: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The tables, at any depth, whose `plugin` is a class and not yet its name."""
    if isinstance(table.get("plugin"), type):
        yield table
    for inner in table.values():
        if isinstance(inner, dict):
            yield from _with_a_class(inner)


def as_list(items: Any) -> list[Any]:
    """Where several names, files or classes are expected, one alone will do."""
    return [items] if isinstance(items, str | PathLike | ModuleType | type) else list(items)


def add_controller(draft: Draft, registry: Registry, item: Any, label: str | None = None) -> str:
    """Add a plug-in's name, class or table, unless it is a label already. Returns the label."""
    tables = draft.controllers()
    if label is None and isinstance(item, str):
        is_plugin = ("controller", item) in registry.entries.keys() | registry.faults.keys()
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
        label = name = str(table.get("plugin"))
        if not isinstance(item, Mapping) and tables.get(label, {}).get("plugin") == name:
            return label
        copies = itertools.count(2)
        while "plugin" in tables.get(label, {}):
            label = f"{name}-{next(copies)}"
    tables[label] = table
    return label


def resolve(
    draft: Draft,
    registry: Registry,
    with_sources: bool = True,
    stand_ins: Mapping[str, Entry] | None = None,
) -> Scenario:
    """Check a draft. Without sources, `[feeder]` and `[profiles]` are kept but not looked at.

    `stand_ins` take the place of the controllers with their labels.
    """
    with located(draft.place):
        sections = validate(Sections, draft.tables, "", draft.folder)
        timeline = sections.time.timeline()
        _check_lengths(sections, timeline)
        record_steps = _steps("record.every", sections.record.every, timeline, default=1)
        optimum_steps = None
        if sections.optimum:
            default = -(-timeline.rows // OPTIMUM_SAMPLES)
            optimum_steps = _steps("optimum.every", sections.optimum.every, timeline, default)
            solved = sections.optimum.model_copy(update={"every": optimum_steps * timeline.step_s})
            sections = sections.model_copy(update={"optimum": solved})
        tables = PluginTables(registry, draft.folder, timeline)
        fleets = {label: tables.fleet(label, table) for label, table in sections.devices.items()}
        scenario = Scenario(
            place=draft.place,
            sections=sections,
            timeline=timeline,
            grid=tables.choose("grid", "grid", {"plugin": "ac"} | sections.grid),
            controllers={
                label: tables.controller(label, table, (stand_ins or {}).get(label))
                for label, table in sections.controllers.items()
            },
            metrics={
                label: tables.metric(label, table) for label, table in sections.metrics.items()
            },
            devices={label: choice for label, (_, choice) in fleets.items()},
            fleets={label: section for label, (section, _) in fleets.items()},
            warm_up_rows=timeline.steps_up(sections.time.warm_up),
            record_steps=record_steps,
            optimum_steps=optimum_steps,
        )
        if not with_sources:
            return scenario
        feeder, reader = tables.feeder(sections.feeder)
        profiles = tables.profiles(sections.profiles)
        return replace(scenario, feeder=feeder, reader=reader, profiles=profiles)


def _check_lengths(sections: Sections, timeline: Timeline) -> None:
    """Refuse a delay, a warm-up or a forecast that is too long."""
    if timeline.steps_up(sections.network.delay + sections.network.jitter) > MAX_DELAY_STEPS:
        raise InputError(
            f"network.delay: with jitter it exceeds the limit of {MAX_DELAY_STEPS} steps. "
            "Use network.outages for a long silence"
        )
    if timeline.steps_up(sections.time.warm_up) >= timeline.rows:
        raise InputError("time.warm_up: it leaves no row to score. Shorten it, or run longer")
    if sections.forecast:
        sections.forecast.steps(timeline)


def _steps(key: str, every_s: float | None, timeline: Timeline, default: int) -> int:
    with located(key):
        return default if every_s is None else timeline.steps(every_s)


def _warn_of_unused(registry: Registry, scenario: Scenario) -> None:
    used = {choice.entry.origin for choice in scenario.choices()}
    for entry in registry.handed_in:
        if entry.origin not in used:
            used.add(entry.origin)
            mend = f" Choose it with -c {entry.name}, or" if entry.kind == "controller" else ""
            warnings.warn(
                f"nothing from {entry.origin} is used.{mend or ' To use it,'} write "
                f'plugin = "{entry.name}" in the scenario',
                UnusedPluginWarning,
                stacklevel=4,
            )
