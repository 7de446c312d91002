"""`cosim.tune`: the same budget for every controller, and a verdict on data it never saw."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.analysis.studies.results import Tuning
from cosim.analysis.studies.tables import describe, options_text
from cosim.clock import format_clock, format_duration, parse_clock
from cosim.errors import InputError, located
from cosim.experiment.experiment import Progress
from cosim.experiment.outputs import default_output
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import Controllers, as_list, load_scenario
from cosim.scenario.source import ScenarioSource
from cosim.study import statistics, verdict
from cosim.study.cases import Planner, check_count, check_positive, reusable
from cosim.study.ending import failure, save
from cosim.study.folder import CaseStore, StudyFolder
from cosim.study.runner import Runner
from cosim.study.stage import Stage
from cosim.study.trials import CURVE_POINTS, default_ceiling, table_of, trials_of
from cosim.study.tuned import scenario_text


def tune(
    scenario: ScenarioSource,
    output: str | PathLike[str] | None = None,
    *,
    budget: int = 20,
    seeds: int = 2,
    held_out_seeds: int = 10,
    hours: str | None = None,
    held_out_hours: str | None = None,
    aim: str = "violation_pu_s",
    ceiling_on: str = "mean_cost",
    ceiling: float | None = None,
    cost_ceiling: float | None = None,
    controllers: Controllers | None = None,
    overrides: Mapping[str, Any] | None = None,
    plugins: Iterable[PluginSource] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Try options over each controller's declared ranges, choose, and report on held-out data.

    Args:
        scenario, controllers, overrides, plugins: As in `cosim.run`.
        output: The folder; by default results/NAME-tuning.
        budget: The trials of each controller. The scenario's own options are the first.
        seeds: How many seeds each trial runs on, counting up from the scenario's.
        held_out_seeds: How many of the seeds after those to report on.
        hours, held_out_hours: Windows that do not overlap, such as "10:00-12:00". By default
            both are the scenario's whole time, and only the seeds differ.
        aim, ceiling_on, ceiling: Recommend each controller's best value of the metric `aim`, with
            the metric `ceiling_on` no worse than `ceiling`. By default that is 5% worse than the
            median of the tuned controllers' own options.
        cost_ceiling: The same as `ceiling`, on the mean cost.
        jobs, scheduler, progress: As in `cosim.sweep`. Progress starts again for the held-out runs.

    Raises:
        InputError: Before the start, if anything is wrong.
        RunError: At the end, if a worker was lost, or a controller has no recommendation that
            completes on the held-out data. Its `path` is the folder, with all the rest.
    """
    check_positive(budget=budget, seeds=seeds, held_out_seeds=held_out_seeds)
    if cost_ceiling is not None:
        if ceiling is not None or ceiling_on != "mean_cost":
            raise InputError("there can be one ceiling. Give it with --ceiling, not --cost-ceiling")
        ceiling = cost_ceiling
    is_given = ceiling is not None
    planner = Planner()
    runner = Runner(planner, jobs, scheduler, progress)
    controllers, plugins = reusable(controllers), as_list(plugins)
    with planner.warning_once():
        seen, unseen = (
            load_scenario(scenario, {**(overrides or {}), **window}, controllers, plugins)
            for window in _windows(hours, held_out_hours)
        )
    metrics = statistics.compared([seen], [aim, ceiling_on])
    goal = verdict.goal_of(seen, aim, ceiling_on, ceiling)
    tuned = [label for label, choice in seen.controllers.items() if choice.entry.cls.tuning]
    if not tuned:
        raise InputError(
            f"{seen.place}: none of its controllers declares ranges to tune. Choose another with "
            '-c, or give the class an attribute such as tuning = {"gain": (0.1, 10.0)}'
        )
    each = budget * seeds + min(budget, CURVE_POINTS + 2) * held_out_seeds
    references = (len(seen.controllers) - len(tuned)) * (seeds + held_out_seeds)
    check_count(len(tuned) * each + references, "Lower the budget, or use fewer seeds")
    name, first_seed = seen.sections.name, seen.sections.seed
    study = StudyFolder(Path(output or default_output(name, "-tuning")), "tuning")
    trials = {label: trials_of(choice, budget) for label, choice in seen.controllers.items()}
    search = Stage(planner, seen, range(first_seed, first_seed + seeds), metrics)
    held_out = Stage(
        planner, unseen, range(search.seeds.stop, search.seeds.stop + held_out_seeds), metrics
    )

    with closing(runner):
        search.run(trials, runner, study, CaseStore(study, "trials", keep_traces=False))
        verdict.check_that_it_applies(goal, search, tuned)
        if ceiling is None:
            ceiling = default_ceiling([r for r in search.means if r["controller"] in tuned], goal)
        chosen, again = verdict.choose(search.means, ceiling, goal)
        repeated = {label: [trials[label][n] for n in numbers] for label, numbers in again.items()}
        held_out.run(repeated, runner, study, CaseStore(study, "held-out", keep_traces=False))

    for row in (*search.means, *held_out.means):
        row["recommended"] = chosen.get(row["controller"]) == row["trial"]
    best = [row for row in held_out.runs if chosen.get(row["controller"]) == row["trial"]]
    # A controller with no recommendation keeps the scenario's options.
    choices = {label: own[chosen.get(label, 0)].choice for label, own in trials.items()}
    final = {label: choice for label, choice in choices.items() if choice}
    result = Tuning(
        folder=study.path,
        name=name,
        differences=statistics.differences(best, [], metrics),
        options={label: table_of(choice) for label, choice in final.items()},
        trials=search.means,
        held_out=held_out.means,
        cost_ceiling=ceiling if ceiling_on == "mean_cost" else None,
        method=verdict.method(budget, search, held_out, goal, ceiling, is_given),
        caveats=list(verdict.caveats(search, held_out, goal, ceiling)),
        aim=aim,
        ceiling_on=ceiling_on,
        ceiling=ceiling,
        higher_is_better=goal.higher_is_better,
    )
    for file, rows in (("trials.csv", result.trials), ("held-out.csv", result.held_out)):
        study.write_table(file, [row | {"options": describe(row["options"])} for row in rows])
    study.write("options.toml", options_text(result.options).encode())
    whole = scenario_text(unseen.with_seed(held_out.seeds.start), final, study.path)
    study.write("tuned.toml", whole.encode())
    save(result, study)
    for caveat in result.caveats:
        warnings.warn(caveat, stacklevel=2)
    errors = search.lost + held_out.lost
    errors += [
        f"every trial of {row['controller']!r} failed. The first: {row['error']}"
        for row in search.means
        if row["trial"] == 0 and row["failed"] and row["controller"] not in chosen
    ]
    errors += [f"on held-out seed {row['seed']}: {row['error']}" for row in best if "error" in row]
    if errors:
        raise failure("the tuning is incomplete.", errors, study.path)
    return result


def _windows(hours: str | None, held_out_hours: str | None) -> list[dict[str, str]]:
    """The overrides of the tuning data, and of the held-out data."""
    if hours is None and held_out_hours is None:
        return [{}, {}]
    if hours is None or held_out_hours is None:
        raise InputError("--hours and --held-out-hours go together. Give both, or neither")
    spans = []
    for flag, text in (("--hours", hours), ("--held-out-hours", held_out_hours)):
        with located(f"{flag} {text}"):
            ends = [parse_clock(end) for end in str(text).split("-")]
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError("write a start and a later end, as in 10:00-12:00")
        spans.append(ends)
    if max(start for start, _ in spans) < min(end for _, end in spans):
        raise InputError(
            f"the hours {hours} overlap the held-out hours {held_out_hours}, so the result would "
            "flatter the tuning. Choose windows that do not overlap"
        )
    return [
        {"time.start": format_clock(start), "time.duration": format_duration(end - start)}
        for start, end in spans
    ]
