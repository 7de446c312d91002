import numpy as np
import pytest
from street import HOUSES, street
from test_limits_and_devices import LOADING
from test_windup import CAPACITOR, CARS, DEAF, assert_recovers, then
from tools import last

from cosim.physics import sensitivity
from cosim.physics.dispatch import conic

PG = ["projected_gradient"]
BATTERIES = {"home": {"plugin": "battery", "buses": HOUSES, "rating_kva": 10, "capacity_kwh": 20}}


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch, request):
    if "clarabel" not in request.node.name:
        monkeypatch.setattr(conic, "solve", lambda *_: pytest.fail("Newton's method gave up"))


def test_the_street_at_noon_rests_on_both_limits(run):
    trace = run(PG, None, street("2min", limits=LOADING))
    assert last(trace, "loading_max_pu", rows=60) == pytest.approx(1, abs=1e-4)
    assert last(trace, "v_max_pu", rows=60) == pytest.approx(1.05, abs=1e-5)
    assert last(trace, "cost") == pytest.approx(0.730538, rel=1e-3)


def test_the_street_in_the_evening_charges_every_car(run):
    cars = CARS | {"visits": [{"arrive": "18:00", "leave": "23:00", "energy_kwh": 22}]}
    scenario = street("5h", "18:00", "5s", sun=0, load=1, limits=LOADING, devices={"car": cars})
    trace = run(PG, None, scenario)
    assert trace.read("loading_max_pu", start="18:01").values.max() < 1.001
    charged_kwh = -trace.read("der_p_kw").values[:, -8:].sum(axis=0) * 5 / 3600
    assert trace.metrics()[0]["unserved_kwh"] == 0 and charged_kwh.min() > 21.99


def test_batteries_carry_the_set_point_through_a_cloud(run):
    sun = {"plugin": "schedule", "points": [["12:00", 0.6], ["12:02", 0.1], ["12:04", 0.6]]}
    profiles = {"solar": sun, "head_setpoint": {"plugin": "constant", "value": -50}}
    error_kw = [
        run(PG, None, street("4min", profiles=profiles, **more)).read("head_p_kw").values + 50
        for more in ({}, {"devices": BATTERIES})
    ]
    assert error_kw[0][125:].min() > 45
    assert abs(error_kw[1][np.r_[10:120, 130:240]]).max() < 0.1


def test_each_bus_has_its_own_limits(run):
    limits = {"at": [{"buses": ["b4"], "v_max_pu": 1.025}]}
    trace = run(PG, None, street("3min", limits=limits), optimum__every="3min")
    assert trace.read("voltage_pu", node="b4").values[-1] == pytest.approx(1.025, abs=1e-5)
    assert last(trace, "cost") == pytest.approx(trace.read("optimum/cost").values, rel=0.01)


def test_a_heavy_overload_is_met_without_ringing(run):
    trace = run(PG, None, street("3min", limits={"loading_pu": 0.1}), optimum__every="3min")
    assert last(trace, "loading_max_pu", rows=30) == pytest.approx(0.1, abs=1e-4)
    assert last(trace, "cost") == pytest.approx(trace.read("optimum/cost").values, rel=0.002)


@pytest.mark.filterwarnings("ignore:.*out of reach")
def test_an_overload_that_only_q_can_ease_is_eased_steadily(run):
    scenario = street("1min", sun=0, load=3, limits=LOADING | {"v_min_pu": 0.8})
    trace = run(["none", *PG], None, scenario)
    loading = last(trace, "loading_max_pu", *PG, rows=30)
    assert np.ptp(loading) < 1e-3 and loading.max() < last(trace, "loading_max_pu", "none") - 0.05


def test_clarabel_and_sparse_rows_give_the_same_run(run, monkeypatch):
    noise = {"voltage_noise_pu": 5e-4, "power_noise_kw": 0.1}
    scenario = street(limits=LOADING, sensors=noise, devices=BATTERIES)
    expected = run({"check": {"plugin": PG[0], "solver": "clarabel"}}, None, scenario)
    monkeypatch.setattr(sensitivity, "MAX_DENSE_ENTRIES", 0)
    found = run(PG, None, scenario)
    for name in ("der_p_kw", "der_q_kvar"):
        assert found.read(name).values == pytest.approx(expected.read(name).values, abs=0.01)


def test_it_calms_itself_where_the_feeder_answers_far_more_than_the_model(run):
    opened = {"at": "12:00", "open": ["b1"], "close": ["tie"]}  # Eight houses on one cable.
    tables = {"calmed": {"plugin": PG[0]}, "plain": {"plugin": PG[0], "feedback_share": 1}}
    trace = run(tables, None, street("4min", events=[opened]))
    assert np.ptp(last(trace, "v_max_pu", "plain", 30)) > 0.01
    assert last(trace, "v_max_pu", "calmed", 30) == pytest.approx(1.05, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*out of reach")
def test_it_recovers_when_a_limit_comes_back_within_reach(run, folder):
    limits = LOADING | {"v_min_pu": 0.8}
    cars = {"sun": 0, "profiles": {"load": then(3, 1)}, "devices": {"car": CARS}}
    for sections in (cars, {"events": [DEAF]}):
        assert_recovers(run(PG, None, street("12min", limits=limits, **sections)))
    assert_recovers(run(PG, "12min", profiles__slack=then(1.07, 1.045)))
    assert_recovers(run(PG, "12min", profiles__head_setpoint=then(-5000, -2300)))
    scenario = street("12min", profiles={"load": then(0.05, 0.5)}, cost={"base_kva": 1000})
    for name, text in CAPACITOR.items():
        (folder / name).write_text(text)
    assert_recovers(run(PG, None, scenario, feeder__base_kv=11, feeder__slack_pu=1.045))


@pytest.mark.slow
@pytest.mark.parametrize("master", ["J1/Master_withPV.dss", "8500-Node/Master.dss"])
def test_large_feeders_rest_near_their_optimum(run, data, master):
    feeder = {"source": str(data / "feeders" / master), "pv": {"share": 0.5, "rating_kva": 8}}
    scenario = street("3min", sun=0.95, load=1, limits={"v_min_pu": 0.9, "v_max_pu": 1.06})
    trace = run(PG, None, scenario | {"feeder": feeder}, optimum__every="3min")
    assert last(trace, "v_max_pu", rows=20).max() < 1.0605
    assert last(trace, "cost") == pytest.approx(trace.read("optimum/cost").values, rel=0.03)
