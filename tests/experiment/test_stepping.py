import threading
from pathlib import Path

import numpy as np
import pytest
from street import SWITCH, street
from tools import datasets

import cosim
from cosim.experiment import experiment

pytestmark = pytest.mark.filterwarnings("ignore:run .* overloads")
HARD = {
    "time.start": "12:00",
    "time.duration": "150s",
    "sensors.power_noise_kw": 1.0,
    "network": {"delay": "2s", "jitter": "1s", "loss": 0.1},
    "metrics.off.plugin": "voltage_deviation",
}
ALONE = cosim.Setpoints(1e9, 0)


def rule(obs, context):
    """In whole kvar, which the rounding of commands to float32 leaves as they are."""
    q_kvar = np.round(obs.der_q_kvar - 900 * (obs.voltage_pu[context.der_nodes] - 1.05))
    return cosim.Setpoints(context.rating_kva, np.minimum(q_kvar, 0))


class Rule(cosim.Controller):
    def step(self, obs):
        return rule(obs, self.context)


def episode(scenario="ieee37-day", rule=rule, **keywords):
    with cosim.Simulation(scenario, **keywords) as sim:
        rows = []
        while not sim.done:
            rows.append(sim.step(rule(sim.observation, sim.context)))
        return rows, sim.metrics()


def scores(row):
    return {key: value for key, value in row.items() if key not in ("controller", "plugin")}


@pytest.mark.parametrize(("period", "block_rows"), [("1s", 2048), ("7s", 16), ("40s", 16)])
def test_a_rule_gives_the_same_run_from_outside(folder, monkeypatch, period, block_rows):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", block_rows)
    inside = cosim.run(
        "ieee37-day", overrides=HARD, controllers={"a": {"plugin": Rule, "period": period}}
    )
    rows, metrics = episode(overrides=HARD, period=period, output="out.h5")
    outside = cosim.load("out.h5")
    assert scores(metrics) == scores(inside.metrics()[0]) and outside.metrics() == [metrics]
    for name in inside.names("a"):
        stop = -1 if name.startswith("command") else None  # Nobody answers the last row.
        assert np.array_equal(outside.read(name).values[:stop], inside.read(name).values[:stop])
    stepped = np.concatenate([own.voltage_pu for own in rows]).astype(np.float32)
    assert np.array_equal(stepped, inside.read("voltage_pu").values[-len(stepped) :])
    assert len(rows[0]) == int(period[:-1]) and cosim.replay("out.h5").exact


def test_any_commands_replay_bit_for_bit_though_the_trace_is_thinned(folder):
    rng = np.random.default_rng(0)
    battery = {"plugin": "battery", "buses": ["a4"], "rating_kva": 5, "capacity_kwh": 0.01}
    scenario = street(devices={"b": battery}, events=[SWITCH], record={"every": "5s"})
    episode(scenario, lambda *_: cosim.Setpoints(*rng.uniform(0, 9, (2, 9))), output="out.h5")
    again = cosim.replay("out.h5", add=["proximal_admm"])
    assert again.exact and again.trace.controllers == ("outside", "proximal_admm")
    assert cosim.replay(again.trace.path).exact


def test_step_returns_the_rows_that_the_command_acted_on(folder):
    with cosim.Simulation(street(), period="3s") as sim:
        assert sim.observation.time_s == 43_200 and sim.metrics()["simulated_s"] == 1
        rows = sim.step(cosim.Setpoints(4.0, -2.0))
        assert (rows.time_s - 43_200).tolist() == [1, 2, 3] and sim.observation.time_s == 43_203
        assert np.all(rows.der_p_kw == 4) and np.all(rows.der_q_kvar == -2)
        assert rows.curtailed_kw == pytest.approx(8 * 14) and rows.head_p_kw.shape == (3,)
        assert sim.metrics()["curtailed_kwh"] == pytest.approx(3 * 8 * 14 / 3600)
        with pytest.raises(ValueError, match="read-only"):
            rows.voltage_pu[0] = 0
        with pytest.raises(AttributeError, match="Did you mean 'voltage_pu'"):
            _ = rows.voltage


def test_there_is_no_file_and_no_thread_unless_asked(folder):
    threads = threading.active_count()
    with cosim.Simulation("ieee37-steady") as sim:
        sim.step(ALONE)
        assert threading.active_count() == threads
    assert sim.done and not list(folder.iterdir())


@pytest.mark.parametrize("steps", [0, 5, 63, 64])
def test_leaving_early_keeps_the_rows_so_far(folder, steps):
    overrides = {"time.warm_up": "10s", "optimum.every": "1min"}
    with cosim.Simulation("ieee37-steady", output="out.h5", overrides=overrides) as sim:
        for _ in range(steps):
            sim.step(rule(sim.observation, sim.context))
    trace = cosim.load("out.h5")
    assert trace.status == "interrupted" and trace.metrics() == [sim.metrics()]
    assert sim.metrics()["simulated_s"] == steps + 1
    with pytest.warns(UserWarning, match="unfinished"):
        assert cosim.replay("out.h5").exact
    with pytest.raises(cosim.InputError, match="is done"):
        sim.step(ALONE)


def test_a_malformed_command_changes_nothing(folder):
    with cosim.Simulation(street()) as sim:
        for command, message in (
            ((np.nan, 0), "given p_kw = NaN"),
            (([1, 2], 0), "Give one value"),
        ):
            with pytest.raises(cosim.InputError, match=message):
                sim.step(cosim.Setpoints(*command))
        assert sim.step(ALONE).time_s.tolist() == [43_201]


def test_a_power_flow_with_no_solution_ends_the_episode_and_keeps_its_rows(folder):
    load = {"plugin": "schedule", "points": [["12:00", 1], ["12:00:05", 19], ["12:01", 19]]}
    sim = cosim.Simulation(street(sun=0.0, profiles={"load": load}), output="out.h5", period="2s")
    with pytest.raises(cosim.RunError, match="at 12:00:05") as error:
        while True:
            sim.step(ALONE)
    assert sim.done and cosim.load(error.value.path).metrics() == [sim.metrics()]
    assert (sim.metrics()["status"], sim.metrics()["simulated_s"]) == ("failed", 5)
    with pytest.warns(UserWarning, match="where it failed before"):
        assert cosim.replay("out.h5").exact


def test_a_further_episode_repeats_and_notices_a_changed_feeder(folder):
    scenario = street(sensors={"voltage_noise_pu": 1e-3})
    for name in "ab":
        episode(scenario, seed=3, output=f"{name}.h5")
    assert datasets("a.h5") == datasets("b.h5")
    Path("buses.csv").write_text(Path("buses.csv").read_text().replace(",20", ",30"))
    with cosim.Simulation(scenario) as sim:
        assert sim.context.rating_kva[0] == 30


def test_devices_that_are_left_alone_follow_their_wish_and_replay(folder):
    cars = {"car": {"plugin": "ev", "buses": ["a1", "b2"], "rating_kva": 11}}
    scenario = street("12h", "14:00", "10min", devices=cars)
    with cosim.Simulation(scenario, period="3h", output="out.h5") as sim:
        while not sim.done:
            rows = sim.step(cosim.Setpoints(0, 0, alone=np.arange(10) != 1))
            assert np.array_equal(rows.der_p_kw, rows.p_preferred_kw * (np.arange(10) != 1))
    assert np.ptp(cosim.load("out.h5").read("der_p_kw").values[:, 8]) == 11
    assert cosim.replay("out.h5").exact
    with cosim.Simulation(scenario) as sim, pytest.raises(cosim.InputError, match="true or false"):
        sim.step(cosim.Setpoints(0, 0, alone=[0, 1]))
