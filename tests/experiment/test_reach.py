import warnings

import pytest
from street import HOUSES, street

import cosim
from cosim.experiment import instant

TRYING = ["proximal_admm", "multi_area_admm", "double_smoothing", "projected_gradient", "volt_var"]
LOADING = {"loading_pu": 1.0, "v_min_pu": 0.8}
BATTERIES = {"home": {"plugin": "battery", "buses": HOUSES, "rating_kva": 10, "capacity_kwh": 20}}


class Lazy(cosim.Controller):
    def step(self, obs):
        return cosim.Setpoints(obs.p_preferred_kw, 0.0)


class LazyWithDevices(Lazy):
    controls_devices = True


@pytest.fixture
def said(run):
    def said(*arguments, **overrides):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run(*arguments, **overrides)
        return [str(own.message) for own in caught if "out of reach" in str(own.message)]

    return said


def between(usual, odd):
    points = [["12:00", usual], ["12:01", odd], ["12:02", usual], ["12:03", odd], ["12:09", odd]]
    return {"plugin": "schedule", "points": points}


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_each_run_that_tries_is_told_once(said, jobs):
    scenario = street("4min", sun=0.2, profiles={"slack": between(1.0, 1.06)})
    texts = said(["none", *TRYING], None, scenario, jobs=jobs)
    assert [text.split("'")[1] for text in texts] == TRYING
    assert all("at 12:01:09" in text and "node 'head' at 1.0600 pu" in text for text in texts)


@pytest.mark.parametrize("grid", ["ac", "linear"])
def test_a_branch_is_named(said, grid):
    (text,) = said([Lazy], None, street(sun=0, load=3, limits=LOADING), grid__plugin=grid)
    assert "branch 'station' at 1" in text


def test_only_devices_that_it_may_command_count(said):
    scenario = street(sun=0, load=3, limits=LOADING, devices=BATTERIES)
    (text,) = said([Lazy], None, scenario)
    assert "leaves the devices alone" in text and "No controller" not in text
    assert not said([LazyWithDevices], None, scenario)


def test_limits_that_can_each_be_met_but_not_together(said):
    high_a3, low_a4 = {"buses": ["a3"], "v_min_pu": 1.04}, {"buses": ["a4"], "v_max_pu": 1.0}
    for own in ([high_a3], [low_a4], [high_a3, low_a4]):
        assert len(said([Lazy], None, street(limits={"at": own}))) == len(own) - 1


def test_an_event_can_put_them_out_of_reach(said):
    deaf = {"at": "12:05", "override": {"ders": HOUSES, "p_kw": 18, "q_kvar": 0}}
    (text,) = said([Lazy], None, street("8min", events=[deaf]))
    assert "at 12:06:09" in text and "'a4' at 1.0669" in text


def test_a_set_point_is_no_limit(said):
    assert not said([Lazy], profiles__head_setpoint={"plugin": "constant", "value": -9000})


def test_a_long_violation_within_reach_takes_few_searches(said, monkeypatch):
    searches, solve = [], instant.Optimizer.solve
    monkeypatch.setattr(instant.Optimizer, "solve", lambda *a: searches.append(1) or solve(*a))
    assert not said([Lazy], "2h") and not searches
    sagging = {"profiles__solar__value": 0, "profiles__load__value": 1, "feeder__slack_pu": 0.965}
    assert not said([Lazy], "2h", **sagging) and len(searches) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ieee37-all",
        "ieee37-day",
        "ieee37-steady",
        "paper-areas",
        "paper-head-power",
        "paper-voltage",
    ],
)
def test_the_bundled_scenarios_raise_no_alarm(said, name):
    assert not said(None, None, name, jobs=1)
