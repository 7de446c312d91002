from itertools import accumulate
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from street import HOUSES, SWITCH, street
from threadpoolctl import threadpool_limits
from tools import (
    OPTIMAL_COST,
    REFERENCE,
    delta_feeder,
    feeder_of,
    in_reference_order,
    steady_injections,
)

import cosim
from cosim.experiment import response
from cosim.physics.dispatch import conic, dual
from cosim.physics.tangent import Tangent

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


def optimum(run, scenario, name="cost", **overrides):
    trace = run(["none"], None, scenario, optimum={"every": "10s"}, **overrides)
    return trace.read(f"optimum/{name}").values


def by_slsqp(v_max=1.05, loading=None, slack=1.02, switched=False, fixed=None, weights=(3, 1)):
    """The street at noon, on a power flow of this test's own. `fixed` is {house: (P, Q)}."""
    rows = [line.split(",") for line in Path("lines.csv").read_text().splitlines()[1:]]
    rows = [row for row in rows if row[0] != ("a1" if switched else "tie")]
    ends = np.array([[(bus == r[1]) - (bus == r[2]) for bus in ["s", *HOUSES]] for r in rows])
    y = np.array([160 / complex(float(row[3]), float(row[4])) for row in rows])
    z = np.linalg.inv(ends.T @ (y[:, None] * ends))[:, 1:]
    rating_kva = np.array([np.sqrt(3) * 0.4 * float(row[6]) for row in rows])

    def room(x):
        s, v = 20 * (x[:8] + 1j * (x[8:16] - x[16:])) - (2 + 0.6j), np.full(9, slack + 0j)
        for _ in range(25):
            v = slack + z @ np.conj(s / v[1:])
        used = abs(y * (ends @ (v - slack))) / rating_kva
        inside = 1 - x[:8] ** 2 - (x[8:16] - x[16:]) ** 2
        return np.r_[10 * (v_max - abs(v)), (loading or 9) - used, inside]

    def cost(x):
        size = x[8:16] + x[16:]
        return np.sum(weights[0] * (0.9 - x[:8]) ** 2 + weights[1] * size**2 + 0.1 * size)

    bounds = [(0, 0.9)] * 8 + [(0, 1)] * 16
    for house, (p_kw, q_kvar) in (fixed or {}).items():
        bounds[HOUSES.index(house) :: 8] = [(own / 20,) * 2 for own in (p_kw, q_kvar, 0)]
    limits = {"type": "ineq", "fun": room}
    with threadpool_limits(1):
        return minimize(cost, np.zeros(24), bounds=bounds, constraints=limits, tol=1e-10).fun


BOTH = {"loading_pu": 1.0}
AC_GRIDS = [{"plugin": "ac"}, {"plugin": "linear", "relinearize": "1s"}]


@pytest.mark.parametrize("grid", AC_GRIDS)
@pytest.mark.parametrize("solver", ["newton", "clarabel"])
def test_the_street_matches_the_reference(run, grid, solver):
    for limits, cost in (({}, 0.373858), (BOTH, 0.730538)):
        scenario = street("1s", limits=limits, grid=grid, optimum={"solver": solver})
        assert run(None, None, scenario).read("optimum/cost").values == pytest.approx(
            cost, abs=3e-6
        )


@pytest.mark.parametrize("grid", AC_GRIDS)
def test_events_and_the_slack_count(run, grid):
    override = {"at": "12:00:20", "override": {"ders": ["b4"], "p_kw": 16, "q_kvar": 2}}
    slack = {"plugin": "schedule", "points": [["12:00", 1.02], ["12:00:30", 1.03], ["12:01", 1.03]]}
    events = [SWITCH, override, {"at": "12:00:20", "trip": ["a2"]}]
    scenario = street("40s", limits=BOTH, grid=grid, events=events, profiles={"slack": slack})
    fixed = {"b4": (16, 2), "a2": (0, 0)}
    changes = [{}, {"switched": True}, {"fixed": fixed}, {"slack": 1.03}]
    expected = [by_slsqp(loading=1, **state) for state in accumulate(changes, dict.__or__)]
    assert optimum(run, scenario) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    ("sections", "same"),
    [
        ({"limits": {"loading_pu": 0.1}}, {"loading": 0.1}),
        ({"limits": BOTH, "cost": {"reactive": 0}}, {"loading": 1, "weights": (3, 0)}),
        ({"limits": BOTH, "cost": {"curtailment": 300}}, {"loading": 1, "weights": (300, 1)}),
        (
            {"limits": {"at": [{"buses": ["b4"], "v_max_pu": 1.025}]}},
            {"v_max": np.r_[np.full(8, 1.05), 1.025]},
        ),
    ],
    ids=["heavy overload", "free Q", "dear P", "a bus's own limit"],
)
def test_the_street_matches_slsqp(run, sections, same):
    assert optimum(run, street("1s", **sections)) == pytest.approx(by_slsqp(**same), rel=2e-5)


def test_a_limit_that_inverters_barely_move_is_still_met(run, folder):
    scenario = street("1s", limits={"v_max_pu": 1.2, "at": [{"buses": ["s"], "v_max_pu": 1.02}]})
    lines = folder / "lines.csv"
    lines.write_text(lines.read_text().replace("0.016,0.062", "0.00003,0.00001"))
    assert optimum(run, scenario, "feasible") == [1]


def test_loading_on_the_linear_grid_matches_cvxpy(run):
    scenario = street("1s", limits=BOTH, grid={"plugin": "linear"})
    feeder = feeder_of(**scenario["feeder"])
    model, load = cosim.LinearModel(feeder), 0.4 * np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]
    k = model.sensitivity(np.arange(10), feeder.ders).toarray()
    p, q = cp.Variable(8), cp.Variable(8)
    station_kva = cp.hstack([20 * cp.sum(p) - 16, 20 * cp.sum(q) - 4.8])
    problem = cp.Problem(
        cp.Minimize(3 * cp.sum_squares(0.9 - p) + cp.sum_squares(q) + 0.1 * cp.norm1(q)),
        [
            model.solve(np.zeros(16), load)[:10] + 20 * k @ cp.hstack([p, q]) <= 1.05,
            cp.norm(station_kva) <= 1.02 * np.sqrt(3) * 0.4 * 144,
            *(p <= 0.9, cp.norm(cp.vstack([p, q]), axis=0) <= 1),
        ],
    )
    assert optimum(run, scenario) == pytest.approx(problem.solve(), rel=1e-5)


@pytest.mark.parametrize("grid", ["ac", "linear"])
def test_the_closed_form_gives_what_differences_give(run, monkeypatch, grid):
    setpoint = {"plugin": "schedule", "points": [["12:00:20", -70], ["12:01", -70]]}
    scenario = street("30s", limits=BOTH, events=[SWITCH], profiles={"head_setpoint": setpoint})
    expected = optimum(run, scenario, "der_q_kvar", grid__plugin=grid)
    monkeypatch.setattr(response, "FEW_ENTRIES", 0)
    monkeypatch.setattr(response.Response, "_differences", None)
    found = optimum(run, scenario, "der_q_kvar", grid__plugin=grid)
    assert found == pytest.approx(expected, abs=0.005)


def test_the_tangent_follows_loads_that_depend_on_their_voltage(data):
    ders = [{"bus": bus, "rating_kva": 300} for bus in ("675", "611", "634")]
    feeder = feeder_of(source=str(data / "feeders/13Bus/IEEE13Nodeckt.dss"), ders=ders)
    (der, load), flow = steady_injections(feeder), cosim.PowerFlow(feeder, 1e-12)
    model, rows = cosim.LinearModel(feeder), np.arange(len(feeder.nodes) + 2)
    flow.solve(der, load)
    model.linearize(flow.voltage)
    slopes = model.sensitivity(rows, feeder.ders, Tangent(feeder, der, load, flow.voltage))
    for step in 0.1 * np.eye(len(der)):
        change = flow.solve(der + step, load)[rows] - flow.solve(der - step, load)[rows]
        assert 2 * slopes @ step == pytest.approx(change, rel=1e-3, abs=1e-10)


@pytest.mark.parametrize("solver", ["newton", "clarabel"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_unit_of_the_cost_does_not_matter(run, solver, factor):
    cost = {"curtailment": 3 * factor, "reactive": factor, "reactive_l1": 0.1 * factor}
    trace = run(["none"], "1s", cost=cost, optimum={"solver": solver})
    assert trace.read("optimum/cost").values / factor == pytest.approx(OPTIMAL_COST, abs=5e-6)


def test_a_solver_that_fails_is_not_called_infeasible(run, monkeypatch):
    monkeypatch.setattr(dual, "MAX_ROUNDS", 0)
    assert run(["none"], "1s", **EVERY).read("optimum/feasible").values == [1]
    monkeypatch.setattr(conic, "_SOLVED", ())
    with pytest.raises(cosim.RunError, match="optimum at 12:00:00 is unknown: Clarabel"):
        run(["none"], "1s", **EVERY)


def test_devices_are_refused_with_the_reason(run):
    home = {"plugin": "battery", "buses": ["a4"], "rating_kva": 5, "capacity_kwh": 10}
    with pytest.raises(cosim.InputError, match="depends on what each run did"):
        optimum(run, street(devices={"home": home}))


@pytest.mark.filterwarnings("ignore")
def test_the_street_in_three_phases_on_the_opendss_grid(run, folder):
    pytest.importorskip("dss")
    scenario = street("1min", limits=BOTH, grid={"plugin": "opendss"}, cost={"base_kva": 20 / 3})
    script = ["new circuit.c basekv=0.4 pu=1.02 bus1=head mvasc3=1e6 mvasc1=1e6"]
    for line in (folder / "lines.csv").read_text().splitlines()[1:-1]:
        name, start, end, r, x, _, amps, _ = line.split(",")
        ohms = f"r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"
        script.append(f"new line.{name} bus1={start} bus2={end} {ohms} normamps={amps}")
    for bus in HOUSES:
        script.append(f"new load.{bus} bus1={bus} kv=0.4 kw=5 kvar=1.5 vmaxpu=1.2")
    (folder / "f.dss").write_text("\n".join([*script, "set voltagebases=[0.4]", "calcv"]))
    scenario["feeder"] = {"source": "f.dss", "ders": [{"bus": b, "rating_kva": 20} for b in HOUSES]}
    trace = run(["projected_gradient"], None, scenario, **EVERY)
    assert trace.read("optimum/cost").values / 3 == pytest.approx(0.730538, abs=2e-5)
    assert trace.read("cost").values[-1] / 3 == pytest.approx(0.730538, rel=2e-3)
    assert trace.read("loading_max_pu").values[-1] == pytest.approx(1, abs=1e-4)
