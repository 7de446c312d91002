"""`cosim bench`: a sweep over the suite's tasks, in which each controller has cases of its own."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.analysis.studies.report import study_report
from cosim.analysis.studies.results import Bench
from cosim.analysis.studies.rows import Row, grouped
from cosim.analysis.studies.tables import describe
from cosim.errors import InputError, UnusedPluginWarning, counted, located, suggest
from cosim.experiment.experiment import Progress
from cosim.experiment.outputs import default_output
from cosim.plugin.controller import Agent
from cosim.plugin.registry import PluginSource, Registry
from cosim.scenario.checked import Scenario, load_scenario
from cosim.scenario.choices import Choice, dump
from cosim.scenario.schema import Sections
from cosim.series import HEADINGS
from cosim.study import mixing, statistics, suite
from cosim.study.cases import Case, Planner, check_count
from cosim.study.digests import digest, file_digest
from cosim.study.ending import failure, save
from cosim.study.folder import REPORT, CaseStore, StudyFolder
from cosim.study.job import Result
from cosim.study.runner import Runner, rows_of

NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "clarabel")
_ALL_KNOWING = {"name": "optimum", "sensors": {}, "network": {}, "model": {}}
"""The optimum depends on none of these, so tasks that differ only in them share its cases."""
_ONLY_SHOWING = ("analysis", "cli")
"""The packages of cosim that have no part in a run's metrics."""


class _FewWarnings(Planner):
    """Keeps hundreds of cases from burying the table under their warnings."""

    def __init__(self) -> None:
        super().__init__()
        self._wordings: set[tuple[str, str]] = set()

    def pass_on(self, case: Case, messages: Iterable[str]) -> None:
        """Of warnings that differ only in their numbers, give each task's first.

        Give none of a built-in controller on its defaults, where the user has nothing to mend.
        """
        scenario = case.setting.scenario
        (choice,) = scenario.controllers.values()
        if _is_built_in(choice) and not _options_set(scenario, choice):
            return
        task = scenario.sections.name
        for message in messages:
            if (wording := (task, re.sub(r"\d+", "", message))) not in self._wordings:
                self._wordings.add(wording)
                self.warn(f"{task}: {message}")


class _KeptRows(CaseStore):
    """Keeps the cases of built-in controllers, whichever tasks and seeds are asked for next.

    A user's controller always runs again, since it may read a file that no digest covers.
    """

    def __init__(self, study: StudyFolder, never_kept: set[str]) -> None:
        super().__init__(study, "cases", keep_traces=False)
        self._never_kept = never_kept

    def hold_only(self, names: set[str]) -> None:
        self.path.mkdir(exist_ok=True)

    def put(self, name: str, result: Result, made: Path) -> None:
        if name not in self._never_kept:
            super().put(name, result, made)


def bench(
    output: Path | None = None,
    *,
    tasks: Sequence[str] = (),
    seeds: int = suite.SEEDS,
    controllers: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
    plugins: Sequence[PluginSource] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Bench:
    """Run the suite, or some of its tasks. Errors are raised as by `sweep`."""
    planner = _FewWarnings()
    runner = Runner(planner, jobs, scheduler, progress)
    with planner.warning_once():
        labels = _with_built_ins(_asked_for(controllers, plugins))
        scenarios = {task: _load(task, labels, overrides or {}, plugins) for task in _chosen(tasks)}
    choices = next(iter(scenarios.values())).controllers
    own = [label for label, choice in choices.items() if not _is_built_in(choice)]
    check_count(len(scenarios) * (len(choices) + 1) * seeds, "Use fewer seeds or tasks")
    study = StudyFolder(output or default_output(f"bench{suite.VERSION}", ""), "bench")
    code = _code_digest()

    def cases_of(scenario: Scenario) -> list[Case]:
        setting = planner.setting(scenario)
        setting = replace(setting, digest=digest([setting.digest, code]))
        return setting.cases(range(suite.FIRST_SEED, suite.FIRST_SEED + seeds))

    planned = {
        (task, label): cases_of(replace(scenario, controllers={label: choice}))
        for task, scenario in scenarios.items()
        for label, choice in scenario.controllers.items()
    }
    optima = {
        task: cases_of(load_scenario(suite.task_file(task), _ALL_KNOWING, ["none"], optimum=True))
        for task, scenario in scenarios.items()
        if not scenario.devices
    }
    of_the_user = {key: cases for key, cases in planned.items() if key[1] in own}
    twins = {key: mixing.twins(cases) for key, cases in of_the_user.items()}
    store = _KeptRows(study, set(_by_name(*of_the_user.values(), *twins.values())))
    for (task, _), cases in planned.items():
        if not store.finished(cases[0].name):
            with located(f"task {task}"):
                planner.check(cases[0])

    every = _by_name(*optima.values(), *planned.values())
    with closing(runner):
        results = runner.run([*every.values(), *_by_name(*twins.values()).values()], study, store)
    for (task, label), alone in twins.items():
        for case, twin in zip(planned[task, label], alone, strict=False):
            mixing.check_apart(case, twin, _judged(scenarios[task]), results)

    def rows(task: str, cases: list[Case]) -> list[Row]:
        return [{"task": task} | row for case in cases for row in rows_of(case, results[case.name])]

    runs = [row for (task, _), cases in planned.items() for row in rows(task, cases)]
    solved = [row for task, cases in optima.items() for row in rows(task, cases)]
    reference = next(label for label in (*own, suite.USUAL_REFERENCE, *choices) if label in choices)
    result = _summarise(study, scenarios, runs, solved, reference, seeds)
    if errors := [row for row in (*runs, *solved) if "error" in row]:
        places = grouped(errors, ["task", "controller"])
        told = [
            f"with {describe(place)}, seed={r[0]['seed']}: {r[0]['error']}" for place, r in places
        ]
        raise failure(f"{len(errors)} of {len(every)} runs failed.", told, study.path)
    return result


def write_report(folder: Path) -> Path:
    """Like the tables, an earlier report that differs is kept."""
    study = StudyFolder(folder, "bench")
    with study.scratch() as scratch:
        study.write(REPORT, study_report(folder, Path(scratch, REPORT), force=False).read_bytes())
    return study.path / REPORT


def _by_name(*groups: Iterable[Case]) -> dict[str, Case]:
    return {case.name: case for cases in groups for case in cases}


def _asked_for(controllers: Sequence[str], plugins: Sequence[PluginSource]) -> Sequence[str]:
    """The controllers that the user names, or else all those of the user's files."""
    offered = Registry(plugins).handed_in
    names = controllers or [entry.name for entry in offered if entry.kind == "controller"]
    used = {entry.origin for entry in offered if entry.kind == "controller" and entry.name in names}
    for entry in sorted(offered, key=lambda entry: entry.kind != "controller"):
        if entry.origin not in used:
            used.add(entry.origin)
            mend = f"Add -c {entry.name}" if entry.kind == "controller" else "It has none"
            warnings.warn(f"no controller from {entry.origin} is run. {mend}", stacklevel=2)
    return names


def _chosen(tasks: Sequence[str]) -> list[str]:
    for task in tasks:
        if task not in suite.TASKS:
            raise InputError(f"there is no task {task!r}. {suggest(task, suite.TASKS)}")
    return [task for task in suite.TASKS if task in tasks or not tasks]


def _with_built_ins(controllers: Sequence[str]) -> list[str]:
    """All the built-in controllers are added, unless the user has chosen among them."""
    built_in = {*suite.BUILT_IN, *Sections.model_fields["controllers"].default}
    return [*controllers, *(suite.BUILT_IN if built_in.isdisjoint(controllers) else ())]


def _load(
    task: str, controllers: list[str], overrides: Mapping[str, Any], plugins: Sequence[PluginSource]
) -> Scenario:
    for key in overrides:
        if not key.startswith("controllers."):
            raise InputError(
                f"--set {key}: the tasks are fixed, so only controllers.LABEL.OPTION can be set. "
                f"To change a task, use: cosim sweep {suite.task_file(task).stem} --set ..."
            )
    # That warning advises an edit of the scenario, and a task cannot be edited.
    with warnings.catch_warnings(action="ignore", category=UnusedPluginWarning):
        scenario = load_scenario(suite.task_file(task), overrides, controllers, plugins)
    for choice in scenario.choices():
        if choice.entry.kind != "controller" and not _is_built_in(choice):
            raise InputError(
                f"{choice.entry.origin} replaces the {choice.entry.kind} {choice.entry.name!r}, "
                f"which would change the task {task}. Give that plug-in another name"
            )
    return scenario


def _is_built_in(choice: Choice) -> bool:
    return choice.entry.origin.startswith("gridcosim (")


def _code_digest() -> str:
    """Of cosim's own source, which can change in a checkout while its version stays the same."""
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"))
    sources = [file for file in files if file.relative_to(package).parts[0] not in _ONLY_SHOWING]
    return digest([*map(file_digest, sources), *map(version, NUMERICAL_LIBRARIES)])


def _summarise(
    study: StudyFolder,
    scenarios: Mapping[str, Scenario],
    runs: list[Row],
    solved: list[Row],
    reference: str,
    seeds: int,
) -> Bench:
    # With no control the cost is zero, so that run's gap to the optimum is the optimum's cost.
    optimum_cost = {
        row["task"]: None if row["failed"] else row["optimum_cost_gap"]
        for row in statistics.means(solved, ["task"], ["optimum_cost_gap"])
    }
    means = []
    for row in statistics.means(runs, ["task"], list(HEADINGS)):
        scenario = scenarios[row["task"]]
        facts = _facts(scenario, scenario.controllers[row["controller"]])
        means.append(row | {"optimum_cost": optimum_cost.get(row["task"])} | facts)
    judged = {task: _judged(scenario) for task, scenario in scenarios.items()}
    # A metric that a task does not judge must not count among the comparisons.
    asked = [row | dict.fromkeys(HEADINGS.keys() - judged[row["task"]]) for row in runs]
    metrics = list(dict.fromkeys(metric for own in judged.values() for metric in own))
    differences = statistics.differences(asked, ["task"], metrics, against=reference)

    caveats = []
    if seeds != suite.SEEDS:
        caveats.append(
            f"This has {counted(seeds, 'seed')}, and the suite's own results have {suite.SEEDS}."
        )
    if left_out := [task for task in suite.TASKS if task not in scenarios]:
        caveats.append(f"Tasks left out: {', '.join(left_out)}.")
    name = f"cosim bench, suite {suite.VERSION}, cosim {version('gridcosim')}"
    about = {task: _about(task) for task in scenarios}
    result = Bench(study.path, name, differences, means, reference, judged, about, caveats)
    study.write_table("summary.csv", runs)
    study.write_table("means.csv", means)
    save(result, study)
    return result


def _options_set(scenario: Scenario, choice: Choice) -> Row:
    defaults = choice.entry.cls.Options.model_fields
    options = {
        name: value
        for name, value in dump(choice.options).items()
        if name not in defaults or name in choice.options.model_fields_set
    }
    if choice.period_s != scenario.timeline.step_s:
        options["period"] = choice.framework["period"]
    return options


def _facts(scenario: Scenario, choice: Choice) -> Row:
    """What a reader must know of a controller before comparing its row with another."""
    cls = choice.entry.cls
    return {
        "suite": suite.VERSION,
        "plugin": choice.entry.name,
        "options": describe(_options_set(scenario, choice)),
        "local": cls.local,
        "in_areas": issubclass(cls, Agent),
        "leaves_devices_alone": bool(scenario.devices) and not cls.controls_devices,
    }


def _judged(scenario: Scenario) -> list[str]:
    """Violation, cost, and the error in whatever else the task asks a controller to hold."""
    has_limit = scenario.sections.limits.loading_pu is not None
    has_setpoint = "head_setpoint" in scenario.profiles
    others = ["overload_pu_s"] * has_limit + ["head_rms_error_kw"] * has_setpoint
    return ["violation_pu_s", "mean_cost", *others]


def _about(task: str) -> str:
    """The comment on the first line of its file."""
    return suite.task_file(task).read_text("utf-8").partition("\n")[0].removeprefix("# ")
