"""Cases: a scenario for each run of a study, named by a digest of all that decides its result."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.errors import InputError, PluginError, located
from cosim.experiment.feeders import read_source, switching
from cosim.experiment.setup import prepared
from cosim.physics.feeder import Feeder
from cosim.scenario.checked import Controllers, Scenario, as_list
from cosim.scenario.options import validate
from cosim.scenario.paths import files_at, input_files, relocated
from cosim.scenario.schema import Sections
from cosim.study.code import is_installed
from cosim.study.digests import digest, file_digest, plugin_digest
from cosim.study.job import MAX_WARNINGS, Job
from cosim.study.paths import dumps, pure

MAX_CASES = 10_000


def check_count(count: int, mend: str) -> None:
    if count > MAX_CASES:
        raise InputError(f"that makes {count:,} cases, and the limit is {MAX_CASES:,}. {mend}")


def check_positive(**counts: object) -> None:
    for name, count in counts.items():
        if count is not None and (type(count) is not int or count < 1):
            raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more")


def reusable(controllers: Controllers | None) -> Controllers | None:
    """A study loads its scenario several times, and the first would use up a generator."""
    if controllers is None or isinstance(controllers, Mapping):
        return controllers
    return as_list(controllers)


@dataclass(frozen=True)
class Setting:
    """A scenario with its feeder as its reader gave it, and everything but its seed decided."""

    scenario: Scenario
    feeder: Feeder
    modules: dict[str, Path]
    files: dict[Path, str]
    cosim_version: str
    digest: str

    def cases(self, seeds: Iterable[int]) -> list["Case"]:
        return [Case(self, seed) for seed in seeds]

    def job(self, cases: Iterable["Case"], keep_trace: bool) -> Job:
        try:
            pickled = dumps((self.scenario, self.feeder))
        except Exception as error:
            raise PluginError(
                f"a plug-in cannot be sent to a worker: {error}. Make that object in setup(), "
                "or put the plug-in in a file"
            ) from error
        modules = {name: pure(path) for name, path in self.modules.items()}
        files = {pure(path): contents for path, contents in self.files.items()}
        seeds = {case.name: case.seed for case in cases}
        return Job(seeds, pickled, modules, files, self.cosim_version, keep_trace)


@dataclass(frozen=True)
class Case:
    setting: Setting
    seed: int

    def __post_init__(self) -> None:
        validate(Sections, {"name": "case", "seed": self.seed}, "", Path())

    @property
    def name(self) -> str:
        return f"{self.setting.digest[:12]}-seed{self.seed}"


class Planner:
    """Makes and checks settings. What they share is read, checked and warned of once."""

    def __init__(self) -> None:
        self._feeders: dict[str, tuple[Feeder, str]] = {}
        self._plugins: dict[type, tuple[str, dict[str, Path]]] = {}
        self._checked_inputs: set[str] = set()
        self._told: set[str] = set()
        self._version = version("gridcosim")

    def setting(self, scenario: Scenario) -> Setting:
        feeder, feeder_digest = self._feeder(scenario)
        assert scenario.feeder
        section = scenario.feeder.without_object()  # Workers are sent the feeder itself.
        scenario = replace(scenario, feeder=section)

        code = []
        modules: dict[str, Path] = {}
        for entry in (choice.entry for choice in scenario.choices()):
            if entry.cls not in self._plugins:
                code_digest, sources = plugin_digest(entry.cls)
                own = {name: p for name, p in sources.items() if not is_installed(name, p)}
                self._plugins[entry.cls] = code_digest, own
            code.append((entry.version, self._plugins[entry.cls][0]))
            modules |= self._plugins[entry.cls][1]
        files = {path: file_digest(path) for path in (*input_files(scenario), *modules.values())}

        # Files count by their contents, so that a study survives the move of its project.
        def contents(path: Path) -> Path:
            return Path(digest([files.get(file) for file in files_at(path)] or str(path)))

        anywhere = replace(scenario, feeder=section.model_copy(update={"source": feeder_digest}))
        text = relocated(anywhere.with_seed(0), contents).text()
        whole = digest([text, code, self._version])
        return Setting(scenario, feeder, modules, files, self._version, whole)

    def check(self, case: Case) -> int:
        """Refuse what `cosim run` would refuse. Returns the size of the trace in bytes."""
        scenario, feeder = case.setting.scenario.with_seed(case.seed), case.setting.feeder
        case.setting.job([case], keep_trace=False)
        with self.warning_once(), prepared(scenario, feeder) as (experiment, inputs):
            profiles = [choice.table() for choice in scenario.profiles.values()]
            key = repr((profiles, scenario.timeline, scenario.feeder, id(feeder)))
            if key not in self._checked_inputs:
                inputs.check(experiment.block_rows)
                self._checked_inputs.add(key)
        return experiment.estimated_bytes()

    def pass_on(self, case: Case, messages: Iterable[str]) -> None:
        """Give the warnings of a case that has run, now or earlier."""
        for message in messages:
            self.warn(message)

    def warn(self, message: str) -> None:
        """Give a warning, unless another case gave it already."""
        if message not in self._told:
            self._told.add(message)
            if len(self._told) <= MAX_WARNINGS:
                warnings.warn(message, stacklevel=2)
            elif len(self._told) == MAX_WARNINGS + 1:
                warnings.warn("further warnings are only in each case's .json file", stacklevel=2)

    @contextmanager
    def warning_once(self) -> Iterator[list[Any]]:
        with warnings.catch_warnings(record=True) as caught:
            yield caught
        for warning in caught:
            self.warn(str(warning.message))

    def _feeder(self, scenario: Scenario) -> tuple[Feeder, str]:
        assert scenario.feeder and scenario.reader
        source = scenario.feeder.source
        key = repr(
            (
                source if isinstance(source, str | Path) else id(source),
                scenario.feeder.slack_pu,
                scenario.reader.table(),
                switching(scenario),
            )
        )
        if key not in self._feeders:
            with self.warning_once(), located(scenario.place):
                feeder = read_source(scenario)
            self._feeders[key] = feeder, digest(feeder)
        return self._feeders[key]
