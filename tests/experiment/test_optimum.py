import cvxpy as cp
import numpy as np
import pytest
from tools import (
    OPTIMAL_COST,
    REFERENCE,
    delta_feeder,
    feeder_of,
    in_reference_order,
    steady_injections,
)

import cosim

EVERY = {"optimum__every": "1min"}


def test_the_ac_optimum_matches_the_reference(run):
    trace = run(["none"], **EVERY)
    assert trace.read("optimum/cost").values == pytest.approx([OPTIMAL_COST], abs=2e-6)
    assert trace.read("optimum/head_p_kw").values == pytest.approx([-2121.27], abs=0.1)
    voltage = trace.read("optimum/voltage_pu").values[0, in_reference_order(trace.nodes)]
    assert voltage == pytest.approx(REFERENCE["steady_optimum_pu"], abs=2e-6)
    rows = REFERENCE[~np.isnan(REFERENCE["steady_optimum_p_kw"])]
    for name in ("p_kw", "q_kvar"):
        found = trace.read(f"optimum/der_{name}", node=[f"{bus:.0f}" for bus in rows["bus"]])
        assert found.values[0] == pytest.approx(rows[f"steady_optimum_{name}"], abs=0.1)


def test_the_linear_optimum_with_a_set_point_matches_cvxpy(run):
    setpoint = {"plugin": "constant", "value": -2300}
    trace = run(["none"], grid__plugin="linear", profiles__head_setpoint=setpoint, **EVERY)
    feeder = feeder_of()
    model, (free, load) = cosim.LinearModel(feeder), steady_injections(feeder)
    x = cp.Variable(36)
    k = model.sensitivity(np.arange(37), feeder.ders).toarray()
    readings = model.solve(0 * free, load)[:37] + 1000 * k @ x
    p, q = x[:18], x[18:]
    problem = cp.Problem(
        cp.Minimize(
            3 * cp.sum_squares(free[:18] / 1000 - p) + cp.sum_squares(q) + 0.1 * cp.norm1(q)
        ),
        [
            *(p >= 0, p <= free[:18] / 1000, readings[:36] <= 1.05, readings[36] == -2300),
            cp.norm(cp.vstack([p, q]), axis=0) <= feeder.ders.rating_kva / 1000,
        ],
    )
    assert trace.read("optimum/cost").values == pytest.approx([problem.solve()], rel=1e-5)


def test_infeasible_instants_are_marked_and_counted(run):
    points = [["12:00", -1500], ["12:01", -5000], ["12:03", -5000]]
    setpoint = {"plugin": "schedule", "points": points}
    trace = run(["admm"], "5min", profiles__head_setpoint=setpoint, **EVERY)
    assert trace.read("optimum/feasible").values.tolist() == [1, 0, 0, 0, 1]
    metrics = trace.metrics()[0]
    assert metrics["optimum_infeasible"] == 3 and np.isfinite(metrics["optimum_cost_gap"])


def test_a_cost_bought_with_violation_is_no_win(run):
    none, admm = run(["none", "admm"], "30min", **EVERY).metrics()
    assert none["optimum_cost_gap"] == pytest.approx(OPTIMAL_COST, abs=1e-5)
    assert none["optimum_undercut_share"] == 1
    assert admm["optimum_cost_gap"] < 0.05 * none["optimum_cost_gap"]
    assert admm["optimum_distance_kva"] < 0.15 * none["optimum_distance_kva"]


def test_with_no_violation_the_optimum_is_to_do_nothing(cli):
    line = "run ieee37-steady -c none --set time.duration=3s --set profiles.solar.value=0.2"
    assert "Cost gap" in cli(f"{line} --optimum -o a.h5")[1]
    metrics = cosim.load("a.h5").metrics()[0]
    assert metrics["optimum_cost_gap"] == metrics["optimum_distance_kva"] == 0


def test_loads_that_jump_at_the_limit_leave_it_feasible_and_replayable(run, data):
    trace = run(
        ["projected_gradient", "multi_area_admm"], "30s", delta_feeder(data, 0.95, 0.4), **EVERY
    )
    reached = trace.read("cost", "projected_gradient").values[-1]
    assert trace.read("optimum/cost").values == pytest.approx([reached], rel=0.01)
    assert cosim.replay(trace.path).exact
