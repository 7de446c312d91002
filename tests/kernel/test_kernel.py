import subprocess

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.typeconv import Conversion
from scipy import stats
from tools import COSIM, REFERENCE, datasets, in_reference_order, probe

import cosim
from cosim import jit
from cosim.experiment import experiment
from cosim.kernel import blanks, plant, solver
from cosim.kernel.plant import delivered
from cosim.physics import meters, powerflow
from cosim.streams import RandomStream

NOISY = {"scenario": "ieee37-day", "time__start": "12:00", "sensors__power_noise_kw": 1.0}
LOSSY = NOISY | {"network": {"delay": "1s", "jitter": "2s", "loss": 0.2}}
ALL = ["none", "proximal_admm", "multi_area_admm", "double_smoothing", "volt_var"]


def clock(self, obs):
    """Commands as Q the seconds since noon, plus one."""
    return cosim.Setpoints(100.0, obs.time_s - 43_199)


def test_uncontrolled_voltages_match_the_reference(run):
    trace = run(["none"])
    voltage = trace.read("voltage_pu").values[:, in_reference_order(trace.nodes)]
    assert abs(voltage - REFERENCE["steady_uncontrolled_pu"]).max() < 2e-6


def test_rows_start_at_the_start_and_stop_short_of_the_end(run):
    time_s = run(["none"], "1s", time__step="100ms").read("voltage_pu").time_s
    assert time_s.tolist() == [(43_200_000 + 100 * k) / 1000 for k in range(10)]


def test_a_controller_sees_this_instant_and_acts_from_the_next(run):
    controller = probe(clock)
    trace = run([controller], "7s")
    assert trace.read("der_q_kvar", node="741").values.tolist() == [0, 1, 2, 3, 4, 5, 6]
    assert trace.read("der_p_kw", node="741").values.tolist() == [180] + 6 * [100]
    assert trace.read("command_q_kvar", node="741").values.tolist() == [1, 2, 3, 4, 5, 6, 7]
    seen = np.array([obs.voltage_pu for obs in controller.seen], np.float32)
    assert np.array_equal(seen, trace.read("voltage_pu").values)


def test_the_order_within_an_instant_holds_for_any_period(run):
    controller = probe(clock)
    trace = run({"slow": {"plugin": controller, "period": "3s"}}, "8s")
    assert [obs.time_s - 43_200 for obs in controller.seen] == [0, 3, 6]
    assert [obs.der_q_kvar[0] for obs in controller.seen] == [0, 1, 4]
    assert trace.read("der_q_kvar", node="741").values.tolist() == [0, 1, 1, 1, 4, 4, 4, 7]
    assert trace.read("command_q_kvar", node="741").values.tolist() == [1, 1, 1, 4, 4, 4, 7, 7]


@given(*(st.floats(-500, 500) for _ in range(2)), st.floats(0, 200))
def test_inverters_stay_within_the_sun_and_their_rating(p, q, available):
    der = delivered(p, q, 0.0, available, available, 200.0)
    assert 0 <= der[0] <= available and np.hypot(*der) <= 200 + 1e-9
    assert der[1] == np.clip(q, -200, 200)
    if np.hypot(p, q) < 199.999:
        assert der[0] == np.clip(p, 0, available)


def test_noise_has_the_stated_size_and_is_the_same_for_every_controller(run):
    trace = run(["none", "admm"], "20min", **NOISY)
    for name, deviation in (("voltage_pu", 5e-4), ("head_p_kw", 1.0), ("der_q_kvar", 1.0)):
        first, second = (
            trace.read(f"measured_{name}", c).values - trace.read(name, c).values
            for c in trace.controllers
        )
        assert first.std() == pytest.approx(deviation, rel=0.06)
        assert abs(first - second).max() < deviation / 500


def test_a_controller_sees_the_noise_and_not_the_truth(run):
    controller = probe()
    trace = run([controller], "5s", **NOISY)
    seen = np.array([obs.voltage_pu for obs in controller.seen], np.float32)
    assert np.array_equal(seen, trace.read("measured_voltage_pu").values)


def test_a_controller_cannot_alter_another_run_or_the_record(run):
    def vandal(self, obs):
        obs.voltage_pu[:] = obs.p_available_kw[:] = obs.der_p_kw[:] = 0
        self.context.model.head[:] = self.context.model.no_load_pu[:] = 0
        with pytest.raises(ValueError, match="read-only"):
            self.context.rating_kva[0] = 0
        return cosim.Setpoints(self.context.rating_kva, 0)

    both, alone = run([probe(vandal), "admm"], **NOISY), run(["none", "admm"], **NOISY)
    assert datasets(both.path, "runs/admm") == datasets(alone.path, "runs/admm")
    assert datasets(both.path, "runs/probe") == datasets(alone.path, "runs/none")


def test_results_do_not_depend_on_company_blocks_or_processes(run, monkeypatch):
    together = run(ALL, "3min", jobs=1, **LOSSY)
    for label in ALL[1:3]:
        alone = run([label], "3min", **LOSSY)
        assert datasets(alone.path, f"runs/{label}") == datasets(together.path, f"runs/{label}")
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 17)
    for jobs in (1, 2):
        assert datasets(run(ALL, "3min", jobs=jobs, **LOSSY).path) == datasets(together.path)


def test_the_same_seed_gives_the_same_trace_in_another_process(run):
    here = run(duration="2min", scenario="ieee37-day", time__start="12:00", seed=7)
    line = "run ieee37-day -o other.h5 --seed 7 --set time.start=12:00 --set time.duration=2min"
    subprocess.run([*COSIM, *line.split()], check=True, capture_output=True)
    assert datasets("other.h5") == datasets(here.path)
    other = run(duration="2min", scenario="ieee37-day", time__start="12:00", seed=8)
    assert datasets(other.path, "inputs") != datasets(here.path, "inputs")


def test_a_controllers_generator_is_seeded(run):
    controller = probe(lambda self, obs: cosim.Setpoints(0, self.context.rng.normal()))
    first, again, other = (run([controller], "5s", seed=seed) for seed in (1, 1, 2))
    assert datasets(first.path) == datasets(again.path) != datasets(other.path)


def test_streams_are_normal_independent_and_indexed_by_time():
    stream = RandomStream(1, "a", 3)
    draws = stream.normal(100, 5000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.array_equal(stream.normal(1100, 5), draws[1000:1005])
    other = RandomStream(1, "b", 3).normal(100, 5000)
    assert abs(np.corrcoef(draws.ravel(), other.ravel())[0, 1]) < 0.03


def test_stored_traces_depend_on_these_very_draws():
    assert RandomStream(1, "sensors/voltage", 2).uniform(43_200, 1)[0].tolist() == [
        0.6184671552408655,
        0.5550106926768267,
    ]


def test_a_power_flow_that_does_not_converge_names_the_time(run):
    load = {"plugin": "schedule", "points": [["12:00", 1], ["12:00:05", 19], ["12:01", 19]]}
    with pytest.raises(cosim.RunError, match="at 12:00:05: the power flow did not converge") as e:
        run(["none"], profiles__load=load, profiles__solar__value=0, feeder__slack_pu=0.8)
    assert len(cosim.load(e.value.path).read("voltage_pu").values) == 5


def test_relinearising_follows_the_exact_grid(run):
    exact, fixed, moving = (
        run(["none"], "5min", grid=grid, scenario="ieee37-day", time__start="12:00")
        for grid in ({}, {"plugin": "linear"}, {"plugin": "linear", "relinearize": "1s"})
    )
    for name, error in (("voltage_pu", 1e-3), ("head_p_kw", 10), ("tie_p_kw", 5)):
        assert abs(fixed.read(name).values - exact.read(name).values).max() > error
        assert abs(moving.read(name).values - exact.read(name).values).max() < error / 1000


def test_metrics_follow_from_the_stored_rows(run):
    trace = run(["admm"], "10min", time__step="2s", limits__v_min_pu=1.025, **NOISY)
    v, p, q, available = (
        trace.read(name).values.astype(float)
        for name in ("voltage_pu", "der_p_kw", "der_q_kvar", "p_available_kw")
    )
    violation = (np.maximum(v - 1.05, 0) + np.maximum(1.025 - v, 0)).sum(axis=1)
    cost = 3 * ((available - p) / 1000) ** 2 + (q / 1000) ** 2 + 0.1 * abs(q / 1000)
    expected = {
        "violation_pu_s": 2 * violation.sum(),
        "v_max_pu": v.max(),
        "v_min_pu": v.min(),
        "time_outside_s": 2 * np.count_nonzero(violation),
        "curtailed_kwh": (available - p).sum() / 1800,
        "reactive_kvarh": abs(q).sum() / 1800,
        "mean_cost": cost.sum(axis=1).mean(),
    }
    metrics = trace.metrics()[0]
    assert {key: metrics[key] for key in expected} == pytest.approx(expected, rel=1e-4)


def test_thinning_keeps_the_metrics_exact(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 64)
    full, thin = (
        run(ALL, "5min", record=r, optimum={"every": "1min"}, **NOISY)
        for r in ({}, {"every": "7s"})
    )
    assert thin.metrics() == full.metrics()
    voltage, every = (
        thin.read("voltage_pu", "proximal_admm"),
        full.read("voltage_pu", "proximal_admm"),
    )
    assert np.array_equal(voltage.values, every.values[::7])
    assert np.array_equal(voltage.time_s, every.time_s[::7])


def test_the_memory_behind_an_observation_holds_nothing_of_later_rows(run):
    rows_filled = []

    class Prying(cosim.Controller):
        def step(self, obs):
            rows_filled.append(obs.p_available_kw.base.any(axis=-1).sum())
            return cosim.Setpoints(0, 0)

    run([Prying], "5s", **NOISY)
    assert rows_filled == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("scenario", ["bench1-network", "street-day"])
def test_calls_that_skip_the_check_of_types_get_the_types_that_they_state(
    run, monkeypatch, scenario
):
    called = set()

    def checking(function, *fixed, then):
        def call(*others):
            for value, stated in zip(others, jit._types(then), strict=True):
                assert typing.can_convert(numba.typeof(value), stated) <= Conversion.safe
            called.add(function)
            return unchecked(*others)

        unchecked, typing = jit.bound(function, *fixed, then=then), function.typingctx
        return call

    for module in (blanks, plant, solver, meters, powerflow):
        monkeypatch.setattr(module, "bound", checking)
    trace = run(["proximal_admm"], "20min", scenario, 1, time__step="30s", network={"delay": "30s"})
    assert trace.metrics()[0]["status"] == "complete" and len(called) == 5
