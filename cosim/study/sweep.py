"""`cosim.sweep`: every combination of some values, on several seeds."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.studies.results import Sweep
from cosim.analysis.studies.rows import Row, grouped, seeds_are_alike
from cosim.analysis.studies.tables import cell, describe
from cosim.errors import InputError, UnusedPluginWarning, located
from cosim.experiment.experiment import Progress
from cosim.experiment.outputs import default_output
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import Controllers, as_list, load_scenario
from cosim.scenario.source import ScenarioSource
from cosim.study import statistics
from cosim.study.cases import MAX_CASES, Case, Planner, check_count, check_positive, reusable
from cosim.study.ending import failure, save
from cosim.study.folder import CaseStore, StudyFolder
from cosim.study.runner import Runner, rows_of
from cosim.trace.files import free_bytes


def sweep(
    scenario: ScenarioSource,
    output: str | PathLike[str] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | None = None,
    controllers: Controllers | None = None,
    overrides: Mapping[str, Any] | None = None,
    plugins: Iterable[PluginSource] = (),
    optimum: bool = False,
    metrics: Iterable[str] = (),
    metrics_only: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run a scenario for every combination of values and seed, skipping what is finished.

    Args:
        scenario, controllers, overrides, plugins, optimum: As in `cosim.run`.
        output: The folder; by default results/NAME-sweep.
        vary: The values of each dotted key, such as {"network.loss": [0, 0.1, 0.2]}.
        seeds: How many seeds, counting up from the scenario's. Or list them: vary={"seed": ...}.
        metrics: Further built-in metrics to average and compare, such as losses_kwh.
        metrics_only: Keep no traces.
        jobs: The most local processes. By default, one for each core.
        scheduler: The address of a Dask scheduler, in place of local processes.
        progress: Called with the cases done and the cases in all.

    Raises:
        InputError: Before the start, if anything is wrong with any case.
        RunError: At the end, if a case failed. Its `path` is the folder, with all the rest.
    """
    planner, overrides = Planner(), dict(overrides or {})
    runner = Runner(planner, jobs, scheduler, progress)
    values, listed_seeds = _values(vary or {}, seeds, overrides)
    combinations = [dict(zip(values, v, strict=True)) for v in itertools.product(*values.values())]
    controllers, plugins = reusable(controllers), as_list(plugins)
    loaded = []
    with planner.warning_once() as caught:
        for own in combinations:
            with _naming(own):
                loaded.append(
                    load_scenario(scenario, overrides | own, controllers, plugins, optimum)
                )
        # A plug-in file that only some combinations use is not unused.
        counts = Counter(str(warning.message) for warning in caught)
        caught[:] = [
            warning
            for warning in caught
            if warning.category is not UnusedPluginWarning
            or counts[str(warning.message)] >= len(loaded)
        ]

    asked = as_list(metrics)
    compared = statistics.compared(loaded, asked)
    name, first_seed = loaded[0].sections.name, loaded[0].sections.seed
    study = StudyFolder(Path(output or default_output(name, "-sweep")), "sweep")
    store = CaseStore(study, "cases", keep_traces=not metrics_only)
    planned: dict[str, tuple[Row, list[Case]]] = {}
    for own, checked in zip(combinations, loaded, strict=True):
        with _naming(own):
            setting = planner.setting(checked)
            if setting.digest in planned:
                twin = describe(planned[setting.digest][0])
                raise InputError(f"this is the same scenario as with {twin}. Remove one value")
        cases = setting.cases(listed_seeds or range(first_seed, first_seed + (seeds or 1)))
        planned[setting.digest] = {key: cell(value) for key, value in own.items()}, cases
    _check(planned.values(), planner, store)

    with closing(runner):
        results = runner.run([case for _, own in planned.values() for case in own], study, store)
    runs = []
    for own, cases in planned.values():
        for case in cases:
            result = results[case.name]
            file = f"cases/{case.name}.h5" if result.rows and not metrics_only else None
            runs += [own | row | {"file": file} for row in rows_of(case, result)]
    compared = statistics.applying(runs, compared)
    for metric in set(asked) - set(compared):
        warnings.warn(f"no run has a value of {metric}, so it is not compared", stacklevel=2)
    return _summarise(study, name, list(values), runs, compared)


def _naming(values: Mapping[str, Any]) -> AbstractContextManager[None]:
    return located(f"with {describe(values)}") if values else nullcontext()


def _values(
    vary: Mapping[str, Iterable[Any]], seeds: int | None, overrides: Mapping[str, Any]
) -> tuple[dict[str, list[Any]], list[int]]:
    """The values of each key but the seed, and the seeds if they are listed."""
    check_positive(seeds=seeds)
    values = {}
    for key, given in vary.items():
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"vary: {key} is {given!r}. Give a list of values")
        if key in overrides:
            raise InputError(f"{key} is both set and varied. Keep one")
        listed = itertools.islice(given, MAX_CASES + 1)
        values[key] = [v.tolist() if isinstance(v, np.generic | np.ndarray) else v for v in listed]
        if not values[key]:
            raise InputError(f"vary: {key} has no values. Give at least one")
    count = math.prod(map(len, values.values())) * (seeds or 1)
    check_count(count, "Use fewer values or seeds, or split the sweep")
    listed_seeds = values.pop("seed", [])
    if listed_seeds and seeds:
        raise InputError("--seeds and --vary seed=... both give the seeds. Keep one")
    if any(type(s) is not int for s in listed_seeds) or len({*listed_seeds}) < len(listed_seeds):
        raise InputError(f"vary: seed is {listed_seeds}. Give whole numbers that all differ")
    return values, listed_seeds


def _check(planned: Iterable[tuple[Row, list[Case]]], planner: Planner, store: CaseStore) -> None:
    """Try the set-up of each combination that has cases to run, and see that its traces fit."""
    needed = 0
    for own, cases in planned:
        if waiting := [case for case in cases if not store.finished(case.name)]:
            with _naming(own):
                needed += planner.check(waiting[0]) * len(waiting)
    if store.keep_traces and needed > (free := free_bytes(store.path)):
        raise InputError(
            f"the traces need about {needed / 1e6:,.0f} MB and the disk of {store.path} has "
            f"{free / 1e6:,.0f} MB free. Add --metrics-only, or thin them with record.every"
        )


def _summarise(
    study: StudyFolder, name: str, varied: list[str], runs: list[Row], metrics: list[str]
) -> Sweep:
    differences = statistics.differences(runs, varied, metrics)
    means = statistics.means(runs, varied, metrics)
    result = Sweep(study.path, name, differences, varied, runs, means)
    study.write_table("summary.csv", runs)
    study.write_table("means.csv", means)
    save(result, study)
    if seeds_are_alike(runs, varied, metrics):
        warnings.warn(
            "the seeds vary but nothing is random: every seed gave the same results. Add sensor "
            "noise, packet loss or generated weather, or use one seed",
            stacklevel=3,
        )
    cases = grouped(runs, [*varied, "seed"])
    errors = [
        f"with {describe(case)}: " + "\n".join(dict.fromkeys(found))
        for case, rows in cases
        if (found := [row["error"] for row in rows if "error" in row])
    ]
    if errors:
        raise failure(f"{len(errors)} of {len(cases)} cases failed.", errors, study.path)
    return result
