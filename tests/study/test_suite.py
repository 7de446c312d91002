"""Holds version 1 of the bench still. A change that fails here needs a new version of the suite,
unless it corrects a wrong result."""

import hashlib
import json
import tomllib

import pytest

import cosim
from cosim.scenario.checked import load_scenario
from cosim.study import suite
from cosim.study.cases import MAX_CASES

PINNED = {
    "clouds": ("a387fe3121bb", 285.4973, 0.05894061, 42.13602),
    "noise": ("7abeb08a12b6", 285.544, 0.05949561, 42.13584),
    "network": ("d86a83277243", 279.3459, 0.06118184, 41.45158),
    "model": ("0031eb63cf7b", 271.8259, 0.06955688, 42.65136),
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
    tables = tomllib.loads(suite.task_file(task).read_text("utf-8"))
    digest = hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()[:12]
    overrides = {"seed": suite.FIRST_SEED}
    trace = cosim.run(tables, f"{task}.h5", controllers=[Probe], overrides=overrides, jobs=1)
    (row,) = trace.metrics()
    return digest, [row[name] for name in ("violation_pu_s", "mean_cost", "losses_kwh")]


@pytest.mark.filterwarnings("ignore:.*out of reach")
@pytest.mark.parametrize("task", PINNED)
def test_a_task_is_as_it_was_published(folder, task):
    digest, metrics = measure(task)
    assert digest == PINNED[task][0]
    assert metrics == pytest.approx(PINNED[task][1:], rel=1e-5)


@pytest.mark.parametrize("task", suite.TASKS)
def test_a_task_has_a_warm_up_and_no_tuning_of_it_reaches_the_benchs_seeds(task):
    sections = load_scenario(suite.task_file(task)).sections
    assert sections.time.warm_up > 0
    assert sections.seed + MAX_CASES < suite.FIRST_SEED
