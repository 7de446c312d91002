"""One stage of a tuning: some trials of each controller, on some seeds and hours."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cosim.analysis.studies.rows import Row
from cosim.clock import format_clock
from cosim.scenario.checked import Scenario
from cosim.study import statistics
from cosim.study.cases import Case, Planner
from cosim.study.folder import CaseStore, StudyFolder
from cosim.study.job import Result
from cosim.study.runner import Runner, rows_of
from cosim.study.trials import Trial


class Stage:
    """Making one checks the scenario on these hours, with its own options."""

    def __init__(
        self, planner: Planner, scenario: Scenario, seeds: range, metrics: Sequence[str]
    ) -> None:
        self.metrics = metrics
        """Those to average. After the run, only those that apply."""
        self._planner, self._scenario, self.seeds = planner, scenario, seeds
        planner.check(planner.setting(scenario).cases(seeds)[0])
        self.runs: list[Row] = []
        self.means: list[Row] = []
        """A row for each trial."""
        self.lost: list[str] = []
        """What went wrong through no fault of a trial's options."""

    def __str__(self) -> str:
        first, last, time = self.seeds[0], self.seeds[-1], self._scenario.sections.time
        seeds = f"seed {first}" if first == last else f"seeds {first} to {last}"
        start, end = (format_clock(t) for t in (time.start, time.start + time.duration))
        return f"{seeds} from {start.removesuffix(':00')} to {end.removesuffix(':00')}"

    def run(
        self,
        trials: Mapping[str, Sequence[Trial]],
        runner: Runner,
        study: StudyFolder,
        store: CaseStore,
    ) -> None:
        """Each trial runs alone under its controller's label, which keys its random numbers."""
        planned: list[tuple[str, Trial, list[Case]]] = []
        for label, own in trials.items():
            for trial in own:
                choice = trial.choice or self._scenario.controllers[label]
                setting = self._planner.setting(
                    replace(self._scenario, controllers={label: choice})
                )
                planned.append((label, trial, setting.cases(self.seeds)))
        allowed = [case for _, trial, cases in planned if trial.choice for case in cases]
        results = runner.run(allowed, study, store)
        every = [row for result in results.values() for row in result.rows]
        self.metrics = statistics.applying(every, self.metrics)
        for label, trial, cases in planned:
            rows = []
            for case in cases:
                result = results[case.name] if trial.choice else Result(error=trial.refusal)
                rows += [row | {"trial": trial.number} for row in rows_of(case, result)]
                if result.lost:
                    place = f"trial {trial.number} of {label!r}, seed {case.seed}"
                    self.lost.append(f"{place}: {result.error}")
            errors = [row["error"] for row in rows if "error" in row]
            self.runs += rows
            self.means.append(
                {"controller": label}
                | statistics.means(rows, ["trial"], self.metrics)[0]
                | {"options": trial.values, "error": errors[0] if errors else None}
            )
