"""The controllers that iterate on prices hold every kind of limit, with every kind of device."""

import numpy as np
import pytest
from street import HOUSES, street
from tools import last

PRICING = ["proximal_admm", "multi_area_admm", "double_smoothing", "predictive_admm"]
NOON_COST = 0.730538
"""The street's optimum under both limits, from SLSQP on an independent power flow."""
LOADING = {"loading_pu": 1.0}
TWO_BRANCHES, EVERY_BUS = {"boundaries": ["s"]}, {"areas": "buses"}


def batteries(**options):
    table = {"plugin": "battery", "buses": ["a2", "a4", "b2", "b4"], "rating_kva": 10}
    return {"home": table | {"capacity_kwh": 1000, "return_time": "1000h"} | options}


@pytest.mark.filterwarnings("ignore:.*overloads the branch")
def test_each_bus_is_held_to_its_own_limits(run):
    own = [{"buses": ["b4"], "v_max_pu": 1.03}, {"buses": ["a3", "a4"], "v_max_pu": 1.055}]
    trace = run(PRICING, None, street("5min", limits={"at": own}, feeder=TWO_BRANCHES))
    for label in PRICING:
        voltage = trace.read("voltage_pu", label, node=["b4", "a4"]).values[-1]
        assert voltage == pytest.approx([1.03, 1.055], abs=1e-4)


@pytest.mark.parametrize("areas", [4, pytest.param("buses", marks=pytest.mark.slow)])
def test_sensors_at_the_inverters_and_a_wrong_model_are_enough(run, areas):
    knowledge = {"sensors__voltage_at": "inverters", "model__impedance_error": 0.3}
    trace = run(PRICING, "6min", feeder__areas=areas, **knowledge)
    for label in PRICING:
        assert last(trace, "v_max_pu", label, 30) == pytest.approx(1.05, abs=5e-4)


@pytest.mark.parametrize(
    ("feeder", "network"), [(TWO_BRANCHES, {}), (EVERY_BUS, {}), (TWO_BRANCHES, {"delay": "2s"})]
)
def test_voltage_and_loading_are_held_at_the_optimum(run, feeder, network):
    trace = run(PRICING, None, street("10min", limits=LOADING, feeder=feeder, network=network))
    for label in PRICING:
        assert last(trace, "loading_max_pu", label, 60) == pytest.approx(1, abs=1e-3)
        assert last(trace, "v_max_pu", label, 60) == pytest.approx(1.05, abs=1e-4)
        assert last(trace, "cost", label, 60) == pytest.approx(NOON_COST, rel=0.005)


def test_the_papers_tie_steps_hold_the_loading_too(run):
    areas = {"areas": {"plugin": "multi_area_admm", "tie_steps": "gradient"}}
    trace = run(areas, None, street("10min", limits=LOADING, feeder=TWO_BRANCHES))
    assert last(trace, "cost", rows=60) == pytest.approx(NOON_COST, rel=0.005)


def test_cars_share_the_station_and_are_all_charged(run):
    visit = {"arrive": "18:00", "leave": "18:30", "energy_kwh": 2.5}
    cars = {"car": {"plugin": "ev", "buses": HOUSES, "rating_kva": 11, "visits": [visit]}}
    evening = street(
        "30min", "18:00", "5s", 0, 1, limits=LOADING, feeder=TWO_BRANCHES, devices=cars
    )
    trace = run(PRICING, None, evening)
    for label, metrics in zip(PRICING, trace.metrics(), strict=True):
        loading = trace.read("loading_max_pu", label, start="18:05", end="18:15").values
        assert loading == pytest.approx(1, abs=0.01)
        assert metrics["unserved_kwh"] == 0


@pytest.mark.parametrize("weight", [0.3, 300])
def test_a_battery_works_in_inverse_proportion_to_its_weight(run, weight):
    """At one bus, and away from the rating, optimality asks for equal marginal costs."""
    scenario = street("12min", sun=0.8, limits=LOADING, devices=batteries(weight=weight))
    trace = run(PRICING, None, scenario)
    for label in PRICING:
        cut = (last(trace, "p_preferred_kw", label) - last(trace, "der_p_kw", label))[0]
        pv, battery = (cut[trace.ders.index(name)] for name in ("a4", "home@a4"))
        assert pv > 0.05 and weight * battery == pytest.approx(3 * pv, rel=0.03)


def test_with_batteries_the_head_follows_a_set_point_through_a_cloud(run):
    sun = [["12:00", 0.5], ["12:02", 0.5], ["12:03", 0.2], ["12:08", 0.2]]
    profiles = {
        "solar": {"plugin": "schedule", "interpolation": "linear", "points": sun},
        "head_setpoint": {"plugin": "constant", "value": -45},
    }
    for devices, (least_kw, most_kw) in (({}, (25, 35)), (batteries(), (0, 1.1))):
        scenario = street("8min", profiles=profiles, devices=devices, feeder=TWO_BRANCHES)
        trace = run(PRICING, None, scenario)
        for label in PRICING:
            error_kw = np.abs(last(trace, "head_p_kw", label, 120) + 45)
            assert least_kw <= error_kw.min() and error_kw.max() < most_kw
