"""Measures the figures of docs/claims.md, method.md and predictive.md, and holds them to the pages.

    pytest -m slow -s tests/controllers/test_documented.py

`-k claims`, `-k method` or `-k predictive` chooses one page. Each figure is given as the page
writes it, and must be right to its last digit.
"""

import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from street import street
from test_windup import CAPACITOR, then
from tools import CHAIN, OPTIMAL_COST, ROOT, last, measured_clouds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

THEOREM = {"plugin": "proximal_admm", "steps": "theorem"}
BOTH = ["predictive_admm", "proximal_admm"]
AGREED_PU2 = 1e-10
STREET_OPTIMAL_COST = 0.730538


def check(what, values, written):
    """`written` has a figure for each value. Rounding may differ by a tenth of its last digit."""
    values = np.ravel(values)
    print(f"\n{what}: {', '.join(f'{value:.5g}' for value in values)}", end="")
    for value, figure in zip(values, written.split(), strict=True):
        digit = 10.0 ** Decimal(figure).as_tuple().exponent
        assert value == pytest.approx(float(figure), abs=0.6 * digit), what


def metrics(trace, *names):
    return [[row[name] for name in names] for row in trace.metrics()]


def rows_until(is_unsettled):
    return np.flatnonzero(is_unsettled)[-1] + 1


def settling_rows(trace, label, share):
    """Until the cost stays within this share of its last value."""
    cost = trace.read("cost", label).values
    return rows_until(abs(cost / cost[-1] - 1) > share)


def percent_above(trace, optimal_cost):
    costs = [last(trace, "cost", label, 60).mean() for label in trace.controllers]
    return 100 * (np.array(costs) / optimal_cost - 1)


def residuals(trace, label=None):
    """[time]: the power violation of the worst area, and the consensus violation of all."""
    power = trace.read("power_violation", label).values.max(axis=1)
    return power, trace.read("consensus_violation", label).values.sum(axis=1)


def test_claims_of_voltage(run):
    trace = run(None, None, "paper-voltage")
    check("violation", metrics(trace, "violation_pu_s"), "3729 3.3 1.4 3615 4.8")
    check("cost", metrics(trace, "mean_cost")[1:], "0.173 0.250 0.001 0.170")
    check("highest", metrics(trace, "v_max_pu"), "1.0952 1.0535 1.0530 1.0944 1.0539")


def test_claims_of_the_theorems_steps(run):
    trace = run({"theorem": THEOREM, "fast": "proximal_admm"}, "4h")
    check("periods", [settling_rows(trace, label, 0.005) for label in trace.controllers], "3078 61")


def test_claims_of_head_power(run):
    trace = run(None, None, "paper-head-power")
    setpoint_kw = trace.read("head_setpoint_kw").values
    errors_kw = [trace.read("head_p_kw", label).values - setpoint_kw for label in trace.controllers]
    check("median error", np.median(np.abs(errors_kw), axis=1), "7.9 8.4 8.5")
    check("RMS error", metrics(trace, "head_rms_error_kw"), "79 81 84")


@pytest.mark.parametrize(
    ("network", "percent"),
    [({}, "0.35"), ({"delay": "2s", "loss": 0.2}, "0.35"), ({"loss": 1}, "1.2")],
)
def test_claims_of_the_areas_cost(run, network, percent):
    trace = run(["multi_area_admm"], "1h", network=network)
    check(f"% above the optimum, {network}", percent_above(trace, OPTIMAL_COST), percent)
    check("highest", last(trace, "v_max_pu", rows=60).max(), "1.0500")


@pytest.mark.parametrize(
    ("label", "seconds", "peaks"),
    [("areas-gradient", "533", "3e-2 3e-3"), ("areas", "157", "1e-3 6e-3")],
)
def test_claims_of_the_residuals(run, label, seconds, peaks):
    steady, moving = np.split(np.array(residuals(run([label], None, "paper-areas"))), 2, axis=1)
    check(f"{label}, seconds", rows_until(steady.max(axis=0) >= AGREED_PU2), seconds)
    check("peaks", moving.max(axis=1), peaks)


def test_claims_of_the_residuals_under_clouds(run):
    found = residuals(run(["multi_area_admm"], None, "paper-voltage"))
    check("medians", np.median(found, axis=1), "2e-5 3e-4")


def test_claims_of_a_chain_of_areas(run):
    tables = {way: {"plugin": "multi_area_admm", "tie_steps": way} for way in ("gradient", "exact")}
    trace = run(tables, "1h", feeder__boundaries=CHAIN)
    gradient, exact = (np.array(residuals(trace, way))[:, -1].max() for way in tables)
    check("gradient steps", gradient, "1e-8")
    check("exact steps", exact, "0e-16")


def test_method_on_the_linear_model(run):
    ac, linear = (run(["none"], "1s", grid__plugin=grid) for grid in ("ac", "linear"))
    check("error", abs(last(ac, "voltage_pu") - last(linear, "voltage_pu")).max(), "0.0055")
    check("% above the optimum", percent_above(run(["admm"], "30min"), OPTIMAL_COST), "0.34")


@pytest.mark.parametrize(
    ("timing", "loading", "voltage"),
    [
        (
            {"step": "5s", "start": "06:00", "duration": "12h"},
            "2.013 1.001 1.003 1.001 1.000",
            "1.0744 1.0502 1.0502 1.0502 1.0500",
        ),
        ({"step": "1min"}, "2.013 1.011 1.025 1.015 1.004", "1.0744 1.0510 1.0512 1.0512 1.0502"),
        ({"step": "15min"}, "2.013 1.076 1.287 1.257 1.161", "1.0744 1.0525 1.0559 1.0581 1.0543"),
    ],
)
def test_method_on_long_periods(run, timing, loading, voltage):
    net = pytest.importorskip("simbench").get_simbench_net("1-LV-rural1--2-sw")
    scenario = {
        "time": timing,
        "feeder": {"source": net, "day": "2016-06-21", "areas": 3},
        "profiles": {"solar": {"plugin": "feeder"}, "load": {"plugin": "feeder"}},
        "limits": {"loading_pu": 1},
        "cost": {"base_kva": "auto"},
    }
    names = ["none", "proximal_admm", "multi_area_admm", "double_smoothing", "predictive_admm"]
    trace = run(names, None, scenario)
    check(f"loading, {timing['step']}", metrics(trace, "loading_max_pu"), loading)
    check("voltage", metrics(trace, "v_max_pu"), voltage)


@pytest.mark.parametrize(("delay", "seconds"), [("0s", "22 35 26"), ("2s", "91 349 93")])
def test_method_on_recovery_from_wind_up(run, delay, seconds):
    night = {"profiles__solar__value": 0, "profiles__load__value": 1}
    changes = [
        {"profiles__slack": then(1.07, 1.045)},
        {"profiles__slack": then(0.9, 0.965), **night},
        {"profiles__head_setpoint": then(-5000, -2300)},
    ]
    traces = (run(["admm"], "20min", network__delay=delay, **change) for change in changes)
    check(f"seconds, {delay}", [settling_rows(own, None, 0.15) - 300 for own in traces], seconds)


def test_method_on_the_oscillation_of_the_fast_steps(run):
    points = [["12:00", 1.015], ["12:02", 1.075], ["12:02:20", 0.955], ["12:02:40", 1.015]]
    slack = {"plugin": "schedule", "points": [*points, ["13:00", 1.015]]}
    tables = {"default": "proximal_admm", "short": {"plugin": "proximal_admm", "step_share": 0.6}}
    trace = run(tables, "10min", limits={"v_min_pu": 1.0, "v_max_pu": 1.03}, profiles__slack=slack)
    check("swing", [np.ptp(last(trace, "v_max_pu", own, 60)) for own in tables], "0.08 0.0000")


def test_method_on_the_oscillation_of_double_smoothing(run):
    scenario = street("10min", load=0.5, cost={"base_kva": 1000}, network={"delay": "2s"})
    for name, text in CAPACITOR.items():
        Path(name).write_text(text)
    tables = {"default": "double_smoothing", "low": {"plugin": "double_smoothing", "gain": 1}}
    trace = run(tables, None, scenario, feeder__base_kv=11, feeder__slack_pu=1.045)
    check("swing", [np.ptp(last(trace, "v_max_pu", own, 120)) for own in tables], "0.004 0.0000")


def check_both(run, scenario, written, **change):
    trace = run(BOTH, None, scenario, time__warm_up="1min", **change)
    check("violation and cost of each", metrics(trace, "violation_pu_s", "mean_cost"), written)


def first_hour_of_clouds(data, load, **sections):
    clouds = measured_clouds(data)
    return {
        "seed": clouds["seed"],
        "time": clouds["time"] | {"duration": "1h"},
        "profiles": clouds["profiles"] | {"load": load},
        **sections,
    }


@pytest.mark.parametrize(
    ("change", "written"),
    [
        ({}, "0.029 0.1988 6.7 0.2043"),
        ({"network__delay": "2s"}, "0.089 0.2021 34 0.2442"),
        ({"network__loss": 0.2}, "0.12 0.1993 13 0.2102"),
        ({"sensors__power_noise_kw": 2}, "0.033 0.1996 6.7 0.2043"),
        ({"sensors__voltage_noise_pu": 2e-3}, "0.12 0.2013 11 0.2051"),
    ],
)
def test_predictive_under_measured_clouds(run, data, change, written):
    check_both(run, measured_clouds(data), written, **change)


def test_predictive_under_synthetic_clouds(run):
    check_both(run, "ieee37-all", "0.0006 0.2858 1.0 0.2865")


def test_predictive_on_hope_melpitz(run, data):
    sun, scenario = str(data / "solar/hope_melpitz_1s.csv"), ROOT / "examples/hope-melpitz.toml"
    check_both(run, scenario, "0.0000 0.0577 0.98 0.0617", profiles__solar__path=sun)


def test_predictive_on_ieee123(run, data):
    ratings = {"66": 600, "83": 600, "95": 600, "114.1": 250, "104.3": 250}
    feeder = {
        "source": str(data / "feeders/123Bus/IEEE123Master.dss"),
        "taps": "nominal",
        "ders": [{"bus": bus, "rating_kva": kva} for bus, kva in ratings.items()],
    }
    load, limits = {"plugin": "constant", "value": 1.0}, {"v_max_pu": 1.06}
    scenario = first_hour_of_clouds(data, load, feeder=feeder, limits=limits)
    check_both(run, scenario, "0.040 0.0445 23 0.0470")


def test_predictive_on_the_european_feeder(run, data):
    source = str(data / "feeders/LVTestCase/Master.dss")
    scenario = first_hour_of_clouds(
        data,
        load={"plugin": "feeder"},
        feeder={"source": source, "pv": {"share": 1.0, "rating_kva": 4}},
        limits={"v_min_pu": 0.94, "v_max_pu": 1.08},
        cost={"base_kva": "auto"},
        record={"every": "1min"},
    )
    check_both(run, scenario, "20 7.32 540 7.14")


def test_predictive_at_rest(run):
    trace = run(BOTH, None, street("10min", limits={"loading_pu": 1.0}))
    check("% above the optimum", percent_above(trace, STREET_OPTIMAL_COST), "0.32 0.04")


def test_predictive_takes_at_most_twice_the_time(run):
    def cpu_s(name):
        started = time.process_time()
        run([name], "4h", "ieee37-all", jobs=1)
        return time.process_time() - started

    ours, papers = np.min([[cpu_s(name) for name in BOTH] for _ in range(4)], axis=0)
    print(f"\ntimes as long as proximal_admm: {ours / papers:.2f}", end="")
    assert ours < 2 * papers
