import tomllib
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from street import SWITCH, street
from tools import datasets

import cosim
from cosim.experiment import experiment
from cosim.experiment.batch import batches, run_batch
from cosim.experiment.setup import prepared
from cosim.scenario.checked import load_scenario
from cosim.streams import seed_sequence
from cosim.study.batching import in_batches
from cosim.study.cases import Planner
from cosim_plugins.controllers.volt_var import VoltVar
from cosim_plugins.grids.ac import AcGrid

pytestmark = pytest.mark.filterwarnings("ignore:run .* overloads")
SEEDS = (3, 4, 5)
CENTRAL = ["none", "proximal_admm", "double_smoothing"]
NOISY = {"voltage_noise_pu": 5e-4, "power_noise_kw": 0.1}
CLOUDS = {"solar": {"plugin": "clouds"}, "load": {"plugin": "residential"}}


class Integral(cosim.Controller):
    batched = True

    def setup(self):
        self.q_kvar = np.zeros((self.context.cases, len(self.context.ders)))

    def step(self, obs):
        context = self.context
        dither = np.array([rng.normal() for rng in context.rngs])[:, None]
        excess_pu = obs.voltage_pu[:, context.der_nodes] - 1.04
        self.q_kvar = np.minimum(self.q_kvar - 50 * excess_pu + 0.01 * dither, 0)
        self.record("age_s", obs.voltage_age_s.max(axis=1) + obs.head_age_s + obs.head_p_kw)
        return cosim.Setpoints(context.rating_kva, self.q_kvar)


def together(scenario, controllers, seeds=SEEDS, traces=True, plugins=()):
    checked = load_scenario(scenario, controllers=controllers, plugins=plugins)
    with ExitStack() as stack:
        cases = [
            stack.enter_context(prepared(checked.with_seed(seed), is_alone=False))[0]
            for seed in seeds
        ]
        assert batches(cases) == [list(range(len(seeds)))]
        return run_batch(cases, [Path(f"{seed}.h5") for seed in seeds] if traces else None)


@pytest.mark.parametrize(
    "sections",
    [
        {"feeder": {"boundaries": ["s"]}, "limits": {"loading_pu": 0.5}},
        {"network": {"delay": "1s", "jitter": "2s", "loss": 0.3}, "model": {"impedance_error": 0}},
        {
            "model": {"impedance_error": 0.2},
            "grid": {"plugin": "linear"},
            "optimum": {"every": "10s"},
        },
        {
            "events": [SWITCH | {"trip": "b1", "freeze": "a3", "bias": {"a2": 0.01}}],
            "devices": {
                "b": {"plugin": "battery", "buses": "a4", "rating_kva": 5, "capacity_kwh": 1}
            },
            "forecast": {"horizon": "5s", "error": 0.1},
            "metrics": {"fair": {"plugin": "curtailment_fairness"}},
        },
    ],
    ids=["areas", "lossy", "wrong model", "events"],
)
def test_a_case_is_the_same_bit_for_bit_in_a_batch_and_alone(folder, monkeypatch, sections):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 16)
    scenario = street("40s", profiles=CLOUDS, sensors=NOISY, **sections)
    controllers = [*CENTRAL, "multi_area_admm", "volt_var", Integral]
    rows = together(scenario, controllers)
    assert rows == together(scenario, controllers, traces=False) and rows[0] != rows[1]
    for seed, own in zip(SEEDS, rows, strict=True):
        alone = cosim.run(scenario, f"alone{seed}.h5", controllers=controllers, seed=seed, jobs=1)
        assert datasets(f"{seed}.h5") == datasets(alone.path) and own == alone.metrics()


def test_a_batched_controller_steps_all_its_cases_in_one_call(folder):
    shapes = []

    class Watched(Integral):
        def step(self, obs):
            shapes.append((obs.voltage_pu.shape, obs.head_p_kw.shape, obs.head_setpoint_kw))
            return super().step(obs)

    together(street("4s"), [Watched], traces=False)
    assert shapes == [((3, 10), (3,), None)] * 4


@pytest.mark.parametrize("fault", ["command", "power flow", "exception"])
def test_a_case_that_fails_costs_only_itself(folder, fault):
    class Load(cosim.Profile):
        def values(self, time_s):
            collapses = fault == "power flow" and self.context.seed == 4
            return np.where(collapses & (time_s >= 43_205), 19.0, 0.4)

    class Picky(cosim.Controller):
        batched = fault != "exception"

        def step(self, obs):
            seeds = np.array(
                [rng.bit_generator.seed_seq.entropy for rng in self.context.rngs], object
            )
            is_struck = (seeds == struck) & (obs.time_s >= 43_205) & (fault != "power flow")
            if not self.batched:
                return cosim.Setpoints(0, 1 / (not is_struck[0]))
            return cosim.Setpoints(0, np.where(is_struck, np.nan, 1)[:, None] + np.zeros(8))

    struck = seed_sequence(4, "controllers/picky").entropy
    scenario = street("10s", sun=0.0, profiles={"load": {"plugin": "load"}})
    first, second, third = (rows[0] for rows in together(scenario, [Picky], plugins=[Load]))
    assert (second["status"], second["simulated_s"]) == ("failed", 5) and "12:00:05" in second[
        "error"
    ]
    assert cosim.load("4.h5").metrics() == [second]
    assert first == third == cosim.run(scenario, controllers=[Picky], plugins=[Load]).metrics()[0]


def test_seeds_that_place_devices_elsewhere_are_not_stepped_together(folder):
    fleet = {"plugin": "battery", "share": 0.5, "rating_kva": 5, "capacity_kwh": 9}
    checked = load_scenario(street(devices={"b": fleet}))
    with ExitStack() as stack:
        made = (prepared(checked.with_seed(seed), is_alone=False) for seed in (1, 2, 1))
        assert batches([stack.enter_context(own)[0] for own in made]) == [[0, 2], [1]]


def test_a_study_is_cut_into_even_batches_that_keep_every_worker_busy():
    planner = Planner()
    one, other = (planner.setting(load_scenario({"network": {"loss": x}})) for x in (0, 0.1))

    def sizes(cases, workers):
        return [len(batch) for batch in in_batches(cases, workers)]

    assert sizes(one.cases(range(32)), 1) == [32] and sizes(one.cases(range(32)), 3) == [11, 11, 10]
    assert sizes(one.cases(range(130)), 1) == [44, 44, 42]
    assert sizes(one.cases(range(5)) + other.cases(range(5)), 2) == [5, 5]


@pytest.mark.parametrize("name", ["paper-head-power", "out of reach"])
def test_set_points_and_wind_up_are_each_cases_own(folder, name):
    scenario = street("4min", profiles=CLOUDS, sensors=NOISY, limits={"v_max_pu": 1.0})
    overrides = {"time.duration": "90s", "sensors.voltage_noise_pu": 1e-3, "network.loss": 0.2}
    if name == "paper-head-power":
        scenario = tomllib.loads(load_scenario(name, overrides).text())
    with warnings.catch_warnings(action="ignore"):
        alone = [together(scenario, CENTRAL, [seed], traces=False)[0] for seed in SEEDS]
        assert together(scenario, CENTRAL, traces=False) == alone
    assert alone[0] != alone[1]


def test_a_subclass_of_a_built_in_is_given_one_case_at_a_time(folder):
    class Watched(VoltVar):
        def step(self, obs):
            assert obs.voltage_pu.ndim == 1
            return super().step(obs)

    class Checked(AcGrid):
        def solve(self, time_s, der, load):
            assert der.ndim == 1
            return super().solve(time_s, der, load)

    scenario = street("9s", profiles=CLOUDS | {"slack": {"plugin": "constant", "value": 1.03}})
    expected = together(scenario, "volt_var", traces=False)
    scenario["grid"] = {"plugin": "checked"}
    found = together(scenario, Watched, traces=False, plugins=[Checked])
    assert [own["mean_cost"] for (own,) in found] == [own["mean_cost"] for (own,) in expected]
