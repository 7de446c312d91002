"""After five minutes of a limit out of reach, two minutes bring the cost back to rest."""

import numpy as np
import pytest
from street import HOUSES, street
from test_limits_and_devices import LOADING, PRICING, TWO_BRANCHES, batteries

from cosim_plugins.controllers import windup

pytestmark = pytest.mark.filterwarnings("ignore:.*the limits were out of reach")

CAPACITOR = {
    "lines.csv": "from_bus,to_bus,r_ohm,x_ohm\nhead,a,1,1\na,b,1,1\n",
    "buses.csv": "bus,load_kw,load_kvar,pv_kva,capacitor_kvar\nhead,,,,\na,3000,2500,,3000\n"
    "b,,,300,\n",
}


def then(first, second):
    return {
        "plugin": "schedule",
        "points": [["12:00", first], ["12:05", second], ["13:00", second]],
    }


def assert_recovers(trace):
    for label in trace.controllers:
        cost = trace.read("cost", label).values
        assert cost[420:] == pytest.approx(cost[-1], rel=0.15), label
        assert np.ptp(cost[-60:]) < 0.03 * cost[-1], label  # So cost[-1] is the resting value.


def test_a_voltage_that_a_capacitor_lifts_out_of_reach(run, folder):
    scenario = street("10min", profiles={"load": then(0.05, 0.5)}, cost={"base_kva": 1000})
    for name, text in CAPACITOR.items():
        (folder / name).write_text(text)
    trace = run(
        PRICING, None, scenario, feeder__base_kv=11, feeder__slack_pu=1.045, feeder__areas=2
    )
    assert_recovers(trace)
    for label in PRICING:
        curtailed_kw = trace.read("curtailed_kw", label).values
        assert curtailed_kw[299] == pytest.approx(270)  # It does all that it can meanwhile.
        assert curtailed_kw[420] == pytest.approx(65.7, rel=0.02)  # As the optimum.


@pytest.mark.parametrize(
    "change",
    [
        {"profiles__slack": then(1.07, 1.045)},
        {
            "profiles__slack": then(0.9, 0.965),
            "profiles__solar__value": 0,
            "profiles__load__value": 1,
        },
        {"profiles__head_setpoint": then(-5000, -2300)},
    ],
    ids=["high", "low", "head"],
)
def test_many_rows_out_of_reach(run, change):
    assert_recovers(run(PRICING, "10min", **change))


CARS = {"plugin": "ev", "buses": HOUSES, "rating_kva": 11}
CARS["visits"] = [{"arrive": "12:00", "leave": "23:00", "energy_kwh": 50}]
DEAF = {
    "at": "12:00",
    "duration": "5min",
    "override": {"ders": HOUSES[1:], "p_kw": 18, "q_kvar": 0},
}


@pytest.mark.parametrize(
    "sections",
    [
        {"sun": 0, "profiles": {"load": then(3, 1)}, "devices": {"car": CARS}},
        {"events": [DEAF]},
        {"profiles": {"head_setpoint": then(-300, -90)}, "devices": batteries()},
    ],
    ids=[
        "load",
        "inverters that do not obey",
        "a set-point beyond the rating",
    ],
)
def test_a_loading_out_of_reach(run, sections):
    limits = LOADING | {"v_min_pu": 0.8}
    assert_recovers(
        run(PRICING, None, street("10min", limits=limits, feeder=TWO_BRANCHES, **sections))
    )


@pytest.mark.parametrize(
    "network",
    [{}, pytest.param({"delay": "2s", "jitter": "1s", "loss": 0.2}, marks=pytest.mark.slow)],
)
def test_nothing_acts_while_the_limits_are_within_reach(run, monkeypatch, network):
    wound = []
    monkeypatch.setattr(windup.Release, "wind", lambda self: wound.append(self))
    eager = {name: {"plugin": name} for name in PRICING}
    eager["eager"] = {"plugin": "proximal_admm", "gain": 200}
    run(eager, "10min", "ieee37-all", jobs=1, network=network, feeder__slack_pu=1.04)
    assert not wound
    run(eager, "3min", "ieee37-all", jobs=1, network=network, feeder__slack_pu=1.15)
    assert len(set(wound)) >= len(eager)


def test_the_predictive_controller_rests_under_an_overload_that_it_cannot_mend(run):
    sections = {"limits": LOADING | {"v_min_pu": 0.8}, "profiles": {"load": then(3, 3)}}
    trace = run(["predictive_admm"], None, street("5min", sun=0, **sections))
    assert np.ptp(trace.read("cost").values[200:]) < 0.05
    assert trace.read("loading_max_pu").values[200:].max() < 1.23
