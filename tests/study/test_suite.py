"""Holds version 1 of the bench still. A change that fails here needs a new version of the suite,
unless it corrects a wrong result."""

import hashlib
import json
import tomllib

import pytest
from tools import ROOT

import cosim
from cosim.scenario.checked import load_scenario
from cosim.study import suite
from cosim.study.cases import MAX_CASES

PINNED = {
    "clouds": ("a387fe3121bb", 285.4973, 0.05894061, 42.13602),
    "noise": ("7abeb08a12b6", 285.544, 0.05949561, 42.13584),
    "network": ("d86a83277243", 279.3459, 0.06118184, 41.45158),
    "model": ("443afa817ee8", 4.972737, 0.4815681, 28.4432),
    "switching": ("9b7f020707fe", 37.38953, 0.1211533, 1.154668),
    "head-power": ("5db0504f0cac", 330.6033, 0.06632436, 47.21227),
    "street-noon": ("d815e2578d1e", 23.1871, 0.08178903, 1.000875),
    "street-cars": ("9f95d03fef23", 0, 0.2570217, 10.9746),
}
"""The digest of each task's tables, and the violation, cost and losses of `Probe` on it."""


class Probe(cosim.Controller):
    """A droop whose result depends on the weather, the noise, the network and the model."""

    def step(self, obs):
        below_pu = 1.04 - obs.voltage_pu[self.context.der_nodes]
        return cosim.Setpoints(obs.p_available_kw, 0.5 * below_pu / self.context.model.voltage_norm)


def test_the_version_has_these_tasks_and_seeds():
    assert (suite.VERSION, suite.FIRST_SEED, suite.SEEDS) == (1, 1_000_001, 20)
    assert list(suite.TASKS) == list(PINNED)


def measure(task):
    file = suite.task_file(task)
    tables = tomllib.loads(file.read_text("utf-8"))
    for own in file.parent.glob(f"{file.stem}-*.csv"):
        tables[own.name] = own.read_text("utf-8")
    digest = hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()[:12]
    overrides = {"seed": suite.FIRST_SEED}
    trace = cosim.run(file, f"{task}.h5", controllers=[Probe], overrides=overrides, jobs=1)
    (row,) = trace.metrics()
    return digest, [row[name] for name in ("violation_pu_s", "mean_cost", "losses_kwh")]


@pytest.mark.filterwarnings("ignore:.*out of reach")
@pytest.mark.parametrize("task", PINNED)
def test_a_task_is_as_it_was_published(folder, task):
    digest, metrics = measure(task)
    assert digest == PINNED[task][0]
    assert metrics == pytest.approx(PINNED[task][1:], rel=1e-5)


@pytest.mark.slow
def test_the_model_task_needs_an_estimate_and_a_wrong_model_spoils_it(folder):
    def violation(**overrides):
        study = cosim.sweep(
            suite.task_file("model"),
            "-".join(["sweep", *overrides]),
            controllers=["proximal_admm", "estimating"],
            plugins=[ROOT / "examples/estimating.py"],
            overrides=overrides | {"time.duration": "4min"},
            seeds=4,
            metrics_only=True,
            jobs=1,
        )
        return [row["violation_pu_s"] for row in study.means]

    blind, estimating = violation()
    seeing, _ = violation(sensors={"voltage_noise_pu": 5e-4})
    _, with_the_true_model = violation(model={})
    assert blind > 10 * max(seeing, estimating)
    assert estimating > 2 * with_the_true_model


@pytest.mark.parametrize("task", suite.TASKS)
def test_a_task_has_a_warm_up_and_no_tuning_of_it_reaches_the_benchs_seeds(task):
    sections = load_scenario(suite.task_file(task)).sections
    assert sections.time.warm_up > 0
    assert sections.seed + MAX_CASES < suite.FIRST_SEED
