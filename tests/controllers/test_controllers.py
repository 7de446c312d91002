import warnings

import cvxpy as cp
import numpy as np
import pytest
from tools import CHAIN, OPTIMAL_COST, delta_feeder, last, measured_clouds

import cosim
from cosim import optimize
from cosim_plugins.controllers.admm.central import ProximalAdmm
from cosim_plugins.controllers.primal import prox

DEEP = ["701", "702", "703", "730", "709", "708", "733", "734", "737", "738", "711"]
TRACKERS = ["proximal_admm", "multi_area_admm", "double_smoothing"]


def steps(*values_kw):
    points = [[f"12:{5 * k:02}", kw] for k, kw in enumerate([*values_kw, values_kw[-1]])]
    return {"plugin": "schedule", "points": points}


def cost_error(trace, label=None):
    return abs(last(trace, "cost", label, 60).mean() / OPTIMAL_COST - 1)


def highest(trace, label=None, rows=120):
    return last(trace, "v_max_pu", label, rows).max()


def test_the_prox_matches_cvxpy():
    point, threshold, box = cp.Parameter(2), cp.Parameter(nonneg=True), cp.Parameter(2)
    z = cp.Variable(2)
    problem = cp.Problem(
        cp.Minimize(threshold * cp.abs(z[1]) + cp.sum_squares(z - point) / 2),
        [z[0] >= box[0], z[0] <= box[1], cp.norm(z) <= 1],
    )
    rng = np.random.default_rng(0)
    for case in range(200):
        point.value, threshold.value = rng.uniform(-2, 2, 2), rng.uniform(0, 0.5)
        boxes = [(0, 0), (0, 1), (-1, 1), (0, rng.uniform()), np.sort(rng.uniform(-1, 1, 2))]
        box.value = np.array(boxes[min(case % 8, 4)], float)
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        found = prox(*point.value, float(threshold.value), *box.value, 1.0)
        assert found == pytest.approx(z.value, abs=2e-5)


@pytest.mark.parametrize("options", [{}, {"steps": "theorem"}, {"row_scale": 1.0, "gamma": 1.0}])
def test_the_compiled_controller_is_the_general_iteration(run, options):
    class Watched(ProximalAdmm):
        log = []

        def step(self, obs):
            answer = super().step(obs)
            y, lam = (self.limits.rows[name].copy() for name in ("y", "lam"))
            self.log.append((self, obs, self.primal.x.copy(), y, lam))
            return answer

    run({"admm": {"plugin": Watched, **options}}, "3min", grid__plugin="linear")
    controller, first = Watched.log[0][:2]
    context, a = controller.context, controller.options.slack_weight
    k = context.model.voltage.toarray() * 1000
    c = options.get("row_scale", np.sqrt(8 * 6 / 0.5) / np.linalg.norm(k, 2))
    available, rating = first.p_available_kw / 1000, context.rating_kva / 1000
    x = np.r_[available, np.zeros(18)]
    offset = first.voltage_pu - k @ x

    def prox_f(v, alpha):
        each = zip(v[:18], v[18:], available, rating, strict=True)
        return np.ravel([prox(p, q, 0.1 * alpha, 0.0, top, s) for p, q, top, s in each], order="F")

    problem = optimize.Problem(
        A=c * np.vstack([-k, k]),
        B=np.eye(72),
        b=c * np.r_[offset - 0.95, 1.05 - offset],
        grad_f=lambda x: np.r_[6 * (x[:18] - available), 2 * x[18:]],
        prox_f=prox_f,
        grad_g=lambda y: 2 * a * y,
        prox_g=lambda v, alpha: np.maximum(v, 0),
    )
    iterate = optimize.Iterate(x, np.maximum(problem.b - problem.A @ x, 0), np.zeros(72))
    for _, _, x, y, lam in Watched.log:
        assert lam == pytest.approx(
            iterate.lam, abs=1e-9
        )  # It waited a period for its measurement.
        iterate = optimize.step(problem, iterate, controller.parameters)
        assert x == pytest.approx(iterate.x, abs=1e-9) and y == pytest.approx(iterate.y, abs=1e-9)
    assert abs(iterate.lam).max() > 0.01


def test_the_optimisers_settle_at_the_optimum(run):
    trace = run(["admm", "smoothing"], "30min")
    assert highest(trace, "admm") < 1.0502 and cost_error(trace, "admm") < 0.01
    assert highest(trace, "smoothing") < 1.051 and cost_error(trace, "smoothing") < 0.01
    trace = run(["projected_gradient"], "3min")
    assert highest(trace) < 1.05001 and cost_error(trace) < 0.01


def test_a_margin_moves_the_aim_inside_the_limit(run):
    tables = {
        name: {"plugin": name, "margin_pu": 0.002} for name in [*TRACKERS, "projected_gradient"]
    }
    trace = run(tables, "3min")
    for label in tables:
        assert highest(trace, label, 10) == pytest.approx(1.048, abs=2e-4)


def test_the_papers_unscaled_values_do_next_to_nothing(run):
    trace = run({"paper": {"plugin": "proximal_admm", "row_scale": 1, "gamma": 1}}, "5min")
    assert highest(trace) == pytest.approx(1.091, abs=5e-4)


def test_measured_clouds(run, data):
    trace = run(["none", *TRACKERS], None, measured_clouds(data))
    none, admm, areas, smoothing = ((m["violation_pu_s"], m["mean_cost"]) for m in trace.metrics())
    assert none[0] == pytest.approx(4310.7, rel=0.005)
    assert admm[0] <= 10 and admm[1] <= 0.21
    assert areas[0] <= 12 and areas[1] <= 0.21
    assert smoothing[0] <= 32 and smoothing[1] <= 0.20


@pytest.mark.parametrize(
    "change",
    [
        {"time__start": "14:00"},
        {"feeder__slack_pu": 1.0},
        {"feeder__slack_pu": 1.04},
        {"sensors__voltage_noise_pu": 2e-3},
        {"cost": {"base_kva": 100, "reactive_l1": 1.0}},
    ],
)
def test_the_defaults_serve_other_conditions(run, change):
    change = {"time__start": "11:30"} | change
    none, *others = run(["none", *TRACKERS], "30min", "ieee37-day", **change).metrics()
    assert all(other["violation_pu_s"] < 0.02 * none["violation_pu_s"] for other in others)


def test_the_defaults_serve_ieee123(run, data):
    ratings = {"66": 600, "83": 600, "95": 600, "114.1": 250, "104.3": 250}
    feeder = {
        "source": str(data / "feeders/123Bus/IEEE123Master.dss"),
        "areas": 4,
        "taps": "nominal",  # Taps that settle in the sun leave no violation to mend.
        "ders": [{"bus": bus, "rating_kva": kva} for bus, kva in ratings.items()],
    }
    scenario = measured_clouds(data) | {"feeder": feeder, "limits": {"v_max_pu": 1.06}}
    load = {"plugin": "constant", "value": 1.0}
    trace = run(["none", *TRACKERS], "1h", scenario, profiles__load=load, sensors={})
    none, *others = trace.metrics()
    assert all(other["violation_pu_s"] < 0.1 * none["violation_pu_s"] for other in others)


@pytest.mark.parametrize("areas", [2, 4])
def test_areas_lift_the_voltage_of_a_weak_delta_feeder(run, data, areas):
    trace = run(TRACKERS, "15min", delta_feeder(data, sun=0, load=1.2), feeder__areas=areas)
    for label in TRACKERS:
        assert last(trace, "v_min_pu", label, 200) == pytest.approx(0.95, abs=3e-4)
        assert trace.read("v_max_pu", label, start="12:01").values.max() < 1.05


def test_volt_var_warns_of_a_period_at_which_it_oscillates(run, data):
    scenario = delta_feeder(data, sun=0.95, load=0.4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        calm = run(["volt_var"], "5min", scenario)
    assert not any("oscillate" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning, match="may oscillate"):
        wild = run(["volt_var"], "5min", scenario, time__step="10s")
    assert (
        np.ptp(last(calm, "v_max_pu", rows=4))
        < 1e-4
        < 0.01
        < np.ptp(last(wild, "v_max_pu", rows=4))
    )


def test_undervoltage_is_met_with_reactive_power(run):
    sagging = {"profiles__solar__value": 0, "profiles__load__value": 1, "feeder__slack_pu": 0.965}
    trace = run(["none", *TRACKERS], "15min", **sagging)
    assert last(trace, "v_min_pu", "none") < 0.945
    for label in TRACKERS:
        assert last(trace, "v_min_pu", label) == pytest.approx(0.95, abs=3e-4)


@pytest.mark.parametrize(
    "network", [{"delay": "2s", "loss": 0.2}, {"delay": "3s", "jitter": "3s"}, {"loss": 0.5}]
)
def test_the_defaults_stay_stable_under_delay(run, network):
    labels = [*TRACKERS, "projected_gradient"] if "jitter" in network else TRACKERS
    trace = run(labels, "40min", network=network)
    for label in labels:
        assert highest(trace, label) < 1.051 and cost_error(trace, label) < 0.02
        assert np.ptp(last(trace, "v_max_pu", label, 120)) < 2e-4


def test_an_outage_winds_nothing_up(run):
    outage = {"start": "12:00:02", "duration": "5min"}
    trace = run(["admm", "smoothing"], "10min", network__outages=[outage])
    for label in trace.controllers:
        assert trace.read("v_max_pu", label, start="12:06").values == pytest.approx(1.05, abs=2e-3)


@pytest.mark.parametrize(
    ("boundaries", "tie_steps"),
    [
        (["702"], "exact"),
        (["702"], "gradient"),
        (CHAIN, "exact"),
        (DEEP, "exact"),
        (["703", "734", "738", "711"], "exact"),
    ],
)
def test_areas_reach_the_optimum_and_agree(run, boundaries, tie_steps):
    areas = {"areas": {"plugin": "multi_area_admm", "tie_steps": tie_steps}}
    trace = run(areas, "1h", feeder__boundaries=boundaries)
    assert cost_error(trace) < 0.006 and highest(trace) < 1.0502
    for name in ("power_violation", "consensus_violation"):
        assert last(trace, name).sum() < 1e-10 < trace.read(name).values.max()


@pytest.mark.parametrize("boundaries", [["702"], CHAIN])
def test_areas_survive_a_bad_network(run, boundaries):
    lossy = {"delay": "2s", "loss": 0.2}
    trace = run(["multi_area_admm"], "1h", feeder__boundaries=boundaries, network=lossy)
    assert cost_error(trace) < 0.01
    trace = run(["multi_area_admm"], "20min", feeder__boundaries=boundaries, network__loss=1)
    assert highest(trace) < 1.051 and last(trace, "consensus_violation").sum() > 1


def test_an_area_with_no_inverter_has_its_neighbours_hold_its_voltage(run):
    sagging = {"profiles__solar__value": 0, "profiles__load__value": 1, "feeder__slack_pu": 0.965}
    feeder = {"feeder__boundaries": ["799", "702"], "limits__v_min_pu": 0.962}
    trace = run(["multi_area_admm"], "30min", **sagging, **feeder)
    assert last(trace, "voltage_pu", rows=120).min() > 0.9615


@pytest.mark.parametrize(
    ("targets", "change"),
    [
        ((-1500, -1200, -1800, -1400), {}),
        ((-2400, 0, -600, -2000), {}),
        ((-1500, -1200, -1800, -1400), {"network__delay": "2s"}),
        ((-500, -2300, 0, -1000), {"feeder__boundaries": DEEP}),
    ],
)
def test_head_power_follows_reachable_steps(run, targets, change):
    trace = run(TRACKERS, "20min", profiles__head_setpoint=steps(*targets), **change)
    for label, metrics in zip(TRACKERS, trace.metrics(), strict=True):
        error = trace.read("head_p_kw", label).values.reshape(4, 300) - np.reshape(targets, (4, 1))
        assert abs(error[:, -30:]).max() < 10
        assert metrics["head_rms_error_kw"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-5)


def test_a_set_point_can_outbid_the_cost_of_q_when_curtailment_is_cheap(run):
    setpoint = {"plugin": "constant", "value": -1800}
    trace = run(TRACKERS, "10min", profiles__head_setpoint=setpoint, cost__curtailment=0.1)
    assert all(abs(last(trace, "head_p_kw", label, 30) + 1800).max() < 10 for label in TRACKERS)


def test_an_unreachable_set_point_winds_nothing_up_and_yields_to_the_voltage(run):
    trace = run(TRACKERS, "25min", profiles__head_setpoint=steps(-5000, -5000, -1500, 3000, -1500))
    for label in TRACKERS:
        head = trace.read("head_p_kw", label).values.reshape(5, 300)
        assert abs(head[[2, 4], -100:] + 1500).max() < 10
        assert highest(trace, label, 1470) < 1.055  # Even while the set-point jumps by megawatts.
        assert trace.read("v_max_pu", label, start="12:05", end="12:10").values.max() < 1.0505


def test_a_cloud_winds_nothing_up(run):
    sun = {
        "plugin": "schedule",
        "points": [["12:00", 0.9], ["12:05", 0.1], ["12:20", 0.9], ["12:25", 0.9]],
    }
    setpoint = {"plugin": "constant", "value": -1500}
    trace = run(TRACKERS, "25min", profiles__head_setpoint=setpoint, profiles__solar=sun)
    for label in TRACKERS:
        assert trace.read("curtailed_kw", label, start="12:10", end="12:20").values.max() < 5
        assert abs(trace.read("head_p_kw", label, start="12:22").values + 1500).max() < 10


def test_the_set_point_lets_go_when_it_ends(run):
    trace = run(TRACKERS, "15min", profiles__head_setpoint=steps(-500))
    assert all(cost_error(trace, label) < 0.01 for label in TRACKERS)


def test_volt_var_settles_on_its_curves(run):
    trace = run(
        {"both": {"plugin": "volt_var", "volt_watt": True}}, "3min", profiles__solar__value=1
    )
    v = trace.read("voltage_pu", node=trace.ders).values[-1]
    rating = last(trace, "p_available_kw")[0]
    q = -0.44 * np.clip((v - 1.02) / 0.06, 0, 1)
    p = np.minimum(np.clip((1.10 - v) / 0.04, 0, 1), np.sqrt(1 - q**2))
    assert last(trace, "der_q_kvar")[0] / rating == pytest.approx(q, abs=1e-5)
    assert last(trace, "der_p_kw")[0] / rating == pytest.approx(p, abs=1e-5)
    assert v.max() > 1.062


def test_volt_var_covers_nine_tenths_of_a_step_in_its_response_time(run):
    flat = {"curve": [[0.9, -0.2], [1.2, -0.2]], "watt_curve": [[0.9, 0], [1.2, 0]]}
    trace = run({"flat": {"plugin": "volt_var", "volt_watt": True, **flat}}, "11s")
    assert trace.read("der_q_kvar", node="741").values[5] == pytest.approx(-0.9 * 40)
    assert trace.read("der_p_kw", node="741").values[10] == pytest.approx(0.1 * 200)


def test_projected_gradient_does_its_best_when_no_point_is_feasible(run):
    trace = run(["projected_gradient"], "30s", feeder__slack_pu=1.06)
    voltage = last(trace, "voltage_pu")[0]
    assert np.count_nonzero(voltage > 1.0505) <= 2 and voltage.min() > 0.95
    assert np.ptp(last(trace, "cost", rows=10)) < 0.01


def test_a_feeder_with_no_inverters_is_refused_by_the_optimisers(run, folder):
    (folder / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\na,b,1,1\n")
    (folder / "buses.csv").write_text("bus,load_kw\na,0\nb,10\n")
    feeder = {"source": "lines.csv", "buses": "buses.csv", "base_kv": 10, "slack_bus": "a"}
    scenario = {"feeder": feeder}
    assert run(["none", "volt_var"], "2s", scenario).metrics()[1]["mean_cost"] == 0
    for name in [*TRACKERS, "projected_gradient"]:
        with pytest.raises(cosim.InputError, match="no inverter"):
            run([name], "2s", scenario)
