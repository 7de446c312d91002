"""`cosim.tune`: the same budget for every controller, and a verdict on data it never saw."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.analysis.studies.results import Tuning
from cosim.analysis.studies.rows import Row, front, grouped, seeds_are_alike
from cosim.analysis.studies.tables import describe, options_text
from cosim.clock import format_clock, format_duration, parse_clock
from cosim.errors import InputError, located
from cosim.experiment.experiment import Progress
from cosim.experiment.launch import default_output
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import Controllers, as_list, load_scenario
from cosim.scenario.source import ScenarioSource
from cosim.study import statistics
from cosim.study.cases import Planner, check_count, check_positive, with_seed
from cosim.study.ending import failure, save
from cosim.study.folder import CaseStore, StudyFolder
from cosim.study.runner import Runner
from cosim.study.stage import Stage
from cosim.study.trials import (
    COST_ALLOWANCE,
    CURVE_POINTS,
    default_ceiling,
    recommend,
    spread,
    table_of,
    trials_of,
)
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
        cost_ceiling: Recommend each controller's least violation at a mean cost up to this. By
            default, 5% over the median cost of the tuned controllers' own options.
        jobs, scheduler, progress: As in `cosim.sweep`. Progress starts again for the held-out runs.

    Raises:
        InputError: Before the start, if anything is wrong.
        RunError: At the end, if a worker was lost, or a controller has no recommendation that
            completes on the held-out data. Its `path` is the folder, with all the rest.
    """
    check_positive(budget=budget, seeds=seeds, held_out_seeds=held_out_seeds)
    if cost_ceiling is not None and not 0 <= cost_ceiling < math.inf:
        raise InputError(f"the cost ceiling is {cost_ceiling}. Give a mean cost of 0 or more")
    planner = Planner()
    runner = Runner(planner, jobs, scheduler, progress)
    if not (controllers is None or isinstance(controllers, Mapping)):
        controllers = as_list(controllers)
    plugins = as_list(plugins)
    with planner.warning_once():
        seen, unseen = (
            load_scenario(scenario, {**(overrides or {}), **window}, controllers, plugins)
            for window in _windows(hours, held_out_hours)
        )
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
    search = Stage(planner, seen, range(first_seed, first_seed + seeds))
    held_out = Stage(planner, unseen, range(search.seeds.stop, search.seeds.stop + held_out_seeds))

    with closing(runner):
        search.run(trials, runner, study, CaseStore(study, "trials", keep_traces=False))
        ceiling = cost_ceiling
        if ceiling is None:
            ceiling = default_ceiling([row for row in search.means if row["controller"] in tuned])
        chosen, again = _choose(search.means, math.inf if ceiling is None else ceiling)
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
        differences=statistics.differences(best, []),
        options={label: table_of(choice) for label, choice in final.items()},
        trials=search.means,
        held_out=held_out.means,
        cost_ceiling=ceiling,
        method=_method(budget, search, held_out, ceiling, is_given=cost_ceiling is not None),
        caveats=list(_caveats(search, held_out, ceiling)),
    )
    for file, rows in (("trials.csv", result.trials), ("held-out.csv", result.held_out)):
        study.write_table(file, [row | {"options": describe(row["options"])} for row in rows])
    study.write("options.toml", options_text(result.options).encode())
    whole = scenario_text(with_seed(unseen, held_out.seeds.start), final, study.path)
    study.write("tuned.toml", whole.encode())
    save(result, study)
    for caveat in result.caveats:
        warnings.warn(caveat, stacklevel=2)
    errors = search.lost + held_out.lost
    errors += [
        f"every trial of {row['controller']!r} failed. The first: {row['error']}"
        for row in search.means
        if row["trial"] == 0 and row["controller"] not in chosen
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


def _choose(means: list[Row], ceiling: float) -> tuple[dict[str, int], dict[str, list[int]]]:
    """Mark each front. Returns the recommended trials, and those to run on the held-out data."""
    chosen, again = {}, {}
    for group, rows in grouped(means, ["controller"]):
        points, label = front(rows), group["controller"]
        for row in rows:
            row["on_front"] = any(row is point for point in points)
        if points:
            chosen[label] = recommend(points, ceiling)["trial"]
            shown = {chosen[label], *(row["trial"] for row in spread(points))}
            again[label] = [0, *(row["trial"] for row in points if row["trial"] in shown - {0})]
    return chosen, again


def _method(
    budget: int, search: Stage, held_out: Stage, ceiling: float | None, is_given: bool
) -> str:
    text = f"Each tuned controller had a budget of {budget} trials, on {search}."
    if ceiling is not None:
        origin = f" ({COST_ALLOWANCE:.0%} over the median cost of the scenario's own options)"
        text += (
            " Recommended for each is its least violation there at a mean cost of at most "
            f"{ceiling:.4g}{'' if is_given else origin}, or failing that its cheapest trial."
        )
    return f"{text} Held out, and used for no choice: {held_out}."


def _caveats(search: Stage, held_out: Stage, ceiling: float | None) -> Iterator[str]:
    for group, rows in grouped(search.means, ["controller"]):
        label, failed = group["controller"], [row for row in rows if row["failed"]]
        if failed:
            reason = failed[0]["error"].partition("\n")[0]
            yield f"{len(failed)} of {len(rows)} trials of {label!r} failed, such as: {reason}"
        for row in rows:
            if row["recommended"] and row["options"] and row["mean_cost"] > ceiling:
                yield f"no trial of {label!r} is within the cost ceiling, so its cheapest is taken"
    if seeds_are_alike(search.runs + held_out.runs, ["trial"]):
        yield (
            "nothing is random: every seed gave the same results, so the held-out data are the "
            "tuning data. Add noise or generated weather, or hold out hours"
        )
    elif any(seeds_are_alike(stage.runs, ["trial"]) for stage in (search, held_out)):
        yield "the seeds vary but nothing is random. One of each will do"
