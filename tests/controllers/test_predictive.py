"""What is particular to `predictive_admm`. The tests of limits and wind-up have it too."""

import numpy as np
import pytest
from street import SWITCH, street
from tools import OPTIMAL_COST, ROOT, last, measured_clouds

from cosim_plugins.controllers.predictive import estimate, readings, working_set
from cosim_plugins.controllers.predictive.controller import PredictiveAdmm

OURS, BOTH = ["predictive_admm"], ["predictive_admm", "proximal_admm"]
WARM = {"time__warm_up": "1min"}


def scores(trace):
    return [(metrics["violation_pu_s"], metrics["mean_cost"]) for metrics in trace.metrics()]


def test_it_is_at_the_optimum_within_ten_periods(run):
    trace = run(OURS, "1min")
    assert last(trace, "cost", rows=50) == pytest.approx(OPTIMAL_COST, rel=0.01)
    assert last(trace, "v_max_pu", rows=50).max() <= 1.05


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"network": {"delay": "1s", "jitter": "2s", "loss": 0.2}},
        {"sensors": {"voltage_noise_pu": 2e-3, "power_noise_kw": 2.0}},
        {"sensors__voltage_at": "inverters", "model__impedance_error": 0.5},
        {"time__step": "5s"},
    ],
)
def test_under_clouds_it_breaks_the_limit_far_less_than_the_papers(run, change):
    ours, papers = scores(run(BOTH, "10min", "ieee37-all", **WARM, **change))
    assert ours[0] < 0.1 * papers[0] and ours[1] < 1.02 * papers[1]


def test_its_margin_follows_the_noise(run):
    margins = [
        1.05 - last(run(OURS, "5min", sensors__voltage_noise_pu=noise), "v_max_pu", rows=200)
        for noise in (0, 5e-4, 4e-3)
    ]
    assert 0 < margins[0].mean() < 1e-4 < margins[1].mean() < margins[2].mean() < 2e-3
    assert margins[2].std() < 4e-3 / 10  # The filter averages over sensors and time.


def test_a_sudden_sun_neither_breaks_the_limit_nor_is_curtailed_for_nothing(run):
    points = [["12:00", 0.1], ["12:00:10", 0.3], ["12:00:20", 1.0], ["12:01", 1.0]]
    trace = run(OURS, "30s", profiles__solar={"plugin": "schedule", "points": points})
    assert trace.read("curtailed_kw").values[:20].max() == 0
    assert 1.049 < trace.read("v_max_pu").values[20:].max() < 1.051  # 1.10 with no control


@pytest.mark.parametrize("network", [{}, {"delay": "3s", "loss": 0.3}])
def test_pairing_by_time_keeps_its_estimate_still_while_the_inverters_move(run, network):
    """On the linear grid with steady loads, d = v − K x is a constant."""
    found = []

    class Watched(PredictiveAdmm):
        def step(self, obs):
            answer = super().step(obs)
            nodes = self._estimate.table[: len(obs.voltage_pu)]
            found.append(nodes["d"] + (nodes["gain"] - 1) * nodes["response"])
            return answer

    points = [["12:00", 0.2], ["12:01", 0.2], ["12:02", 1.0], ["12:03", 0.2]]
    sun = {"plugin": "schedule", "interpolation": "linear", "points": points}
    ours = {"ours": {"plugin": Watched}}
    trace = run(ours, "3min", grid__plugin="linear", profiles__solar=sun, network=network)
    assert np.ptp(trace.read("v_max_pu").values[30:]) > 0.02
    assert np.ptp(found[30:], axis=0).max() < (1e-3 if network else 1e-9)


@pytest.mark.filterwarnings("ignore:.*overloads the branch")
def test_after_a_switch_it_settles_where_the_papers_does(run):
    trace = run(BOTH, None, street("5min", events=[SWITCH]))
    voltage = trace.read("v_max_pu", "predictive_admm").values
    assert voltage[10] > 1.06 and voltage[18:] == pytest.approx(1.05, abs=3e-4)
    ours, papers = (last(trace, "cost", label) for label in BOTH)
    assert ours == pytest.approx(papers, rel=0.01)


def test_the_others_make_up_for_inverters_that_do_not_obey(run):
    deaf = {"at": "12:00:20", "override": {"ders": ["740", "741"], "p_kw": 180, "q_kvar": 50}}
    voltage = run(OURS, "90s", events=[deaf]).read("v_max_pu").values
    assert voltage[20] > 1.055 and voltage[45:] == pytest.approx(1.05, abs=2e-4)


def test_the_sparse_model_gives_what_the_dense_one_does(run, monkeypatch):
    noisy = {"sensors__voltage_noise_pu": 5e-4, "jobs": 1}
    scenario = street("1min", limits={"loading_pu": 1.0})
    monkeypatch.setattr(estimate, "MODES", 3)
    dense = run(OURS, None, scenario, **noisy).read("der_p_kw").values
    for module in (readings, estimate):
        monkeypatch.setattr(module, "MAX_DENSE_ENTRIES", 0)
    assert run(OURS, None, scenario, **noisy).read("der_p_kw").values == pytest.approx(dense, 1e-5)


def test_a_full_working_set_makes_room(run, monkeypatch):
    monkeypatch.setattr(working_set, "MAX_ROWS", 4)
    low, high = ["12:00", 0.965], ["12:00:30", 1.04]
    profiles = {
        "profiles__slack": {"plugin": "schedule", "points": [low, high, ["12:02", 1.04]]},
        "profiles__solar": {
            "plugin": "schedule",
            "points": [["12:00", 0], ["12:00:30", 1], ["12:02", 1]],
        },
    }
    trace = run(OURS, "50s", jobs=1, profiles__load__value=1, **profiles)
    assert trace.read("v_min_pu").values[29] == pytest.approx(0.95, abs=2e-4)
    assert last(trace, "v_max_pu") == pytest.approx(1.05, abs=2e-4)


def test_a_node_that_no_inverter_moves_does_not_take_their_effort(run):
    """The margin would put the head's neighbours out of reach, though they are within limits."""
    trace = run(BOTH, "5min", feeder__slack_pu=1.0499, sensors__voltage_noise_pu=5e-4)
    ours, papers = (last(trace, "cost", label, 120).mean() for label in BOTH)
    assert ours < 1.1 * papers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "violation", "cost"),
    [({}, 0.05, 0.2005), ({"delay": "2s"}, 0.6, 0.203), ({"loss": 0.2}, 0.6, 0.203)],
)
def test_measured_clouds(run, data, network, violation, cost):
    [found] = scores(run(OURS, None, measured_clouds(data), network=network, **WARM))
    assert found[0] <= violation and found[1] <= cost


@pytest.mark.slow
def test_hope_melpitz(run, data):
    sun = str(data / "solar/hope_melpitz_1s.csv")
    scenario = ROOT / "examples/hope-melpitz.toml"
    ours, papers = scores(run(BOTH, None, scenario, profiles__solar__path=sun, **WARM))
    assert ours[0] <= papers[0] / 5 and ours[1] <= papers[1]
