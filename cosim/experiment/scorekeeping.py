"""A run's metrics straight from its outcomes, with no trace in between."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.experiment.optimum import Samples
from cosim.kernel.inputs import Inputs
from cosim.scenario.checked import Scenario
from cosim.scenario.choices import dump
from cosim.series import Series
from cosim.trace.metrics import Scores


class Scorekeeper:
    """It gives the very numbers that the run's trace would."""

    def __init__(self, scenario: Scenario, label: str) -> None:
        self._label, self._plugin = label, scenario.controllers[label].entry.name
        ways = {name: choice.entry.cls.over_time for name, choice in scenario.metrics.items()}
        stored = {name: dump(getattr(scenario.sections, name)) for name in ("time", "limits")}
        self._scores = Scores(stored, ways)

    def add(
        self, inputs: Inputs, series: Mapping[str, Series], samples: Samples | None = None
    ) -> None:
        if not len(series["cost"].values):  # It has failed before.
            return
        arrays = {name: own.values for name, own in series.items()}
        self._scores.add(inputs.first, inputs.arrays() | arrays)
        if samples:
            own = (f"runs/{self._label}/optimum_{name}" for name in ("distance_kva", "cost_gap"))
            sampled = (
                samples.series[name].values.astype(np.float32) for name in (*own, "optimum/cost")
            )
            self._scores.add_samples(samples.time_s, *sampled)

    def row(self, status: str, error: str | None = None) -> dict[str, Any]:
        return self._scores.row(self._label, self._plugin, status, error)
