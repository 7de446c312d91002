"""What controllers know, and what they are shown."""

import numpy as np
import pytest
from street import SWITCH, street
from tools import datasets, probe

import cosim
from cosim.experiment import experiment

pytestmark = pytest.mark.filterwarnings("ignore:run .* overloads")
PRICE = {"plugin": "schedule", "interpolation": "linear", "points": [["12:00", 1], ["13:00", 3601]]}


def first(scenario, **keywords):
    with cosim.Simulation(scenario, **keywords) as sim:
        return sim.observation, sim.context


def test_with_few_sensors_controllers_see_few_nodes_and_all_are_scored(run):
    hard = {"sensors__voltage_noise_pu": 1e-3, "network__loss": 0.3}
    few, every = probe(), probe()
    sparse = run([few], sensors__voltage_at=["702", 799], **hard)
    whole = run([every], **hard)
    measured = sparse.read("measured_voltage_pu")
    assert set(measured.columns) == {"702", "799", *sparse.ders}
    assert np.array_equal(
        measured.values, whole.read("measured_voltage_pu", node=measured.columns).values
    )
    kept = [whole.nodes.index(name) for name in measured.columns]
    assert np.array_equal(few.seen[-1].voltage_pu, every.seen[-1].voltage_pu[kept])
    assert sparse.metrics()[0]["violation_pu_s"] == whole.metrics()[0]["violation_pu_s"]
    assert sparse.metrics()[0]["messages_sent"] < whole.metrics()[0]["messages_sent"]
    _, context = first("ieee37-steady", overrides={"sensors.voltage_at": "inverters"})
    assert [context.nodes[node] for node in context.der_nodes] == list(context.ders)
    assert context.model.voltage.shape == (18, 36)


@pytest.mark.parametrize("seed", range(3))
def test_admm_settles_on_few_sensors_and_a_wrong_model(run, seed):
    wrong = {"sensors__voltage_at": "inverters", "model__impedance_error": 0.3, "seed": seed}
    assert run(["admm"], "10min", **wrong).read("v_max_pu").values[-1] < 1.0505


def test_a_wrong_model_is_seeded_bounded_and_in_the_controllers_alone(folder):
    def impedances(seed, error):
        _, context = first(street(model={"impedance_error": error}), seed=seed)
        k = cosim.LinearModel(context.feeder).sensitivity(np.arange(10), context.feeder.ders)
        assert np.array_equal(k.toarray(), context.model.voltage.toarray())
        return 1 / context.feeder.terminals.admittance.data

    true = impedances(1, 0.0)
    ratio = abs(impedances(1, 0.3) / true)
    assert 0.7 <= ratio.min() < 0.95 and 1.05 < ratio.max() <= 1.3
    assert np.array_equal(impedances(1, 0.3), impedances(1, 0.3))
    assert not np.array_equal(impedances(1, 0.3), impedances(2, 0.3))
    runs = (cosim.run(street(model={"impedance_error": e}), f"{e}.h5") for e in (0.0, 0.3))
    assert datasets(next(runs).path) == datasets(next(runs).path)


def test_meters_and_angles_agree_with_a_power_flow(folder):
    obs, context = first(street(sensors={"loads": True, "angles": True}, limits={"loading_pu": 1}))
    assert obs.load_p_kw == pytest.approx([2] * 8) and obs.load_q_kvar == pytest.approx([0.6] * 8)
    flow = cosim.PowerFlow(context.feeder)
    flow.solve(np.r_[obs.der_p_kw, obs.der_q_kvar], np.r_[obs.load_p_kw, obs.load_q_kvar])
    assert obs.angle_deg == pytest.approx(np.angle(flow.voltage, deg=True), abs=1e-6)
    station = context.branches.index("station")
    assert obs.branch_p_kw[station] == pytest.approx(obs.head_p_kw)
    apparent_kva = np.hypot(obs.branch_p_kw, obs.branch_q_kvar)[station]
    assert obs.loading_pu[station] == pytest.approx(apparent_kva / 1.02 / (3**0.5 * 0.4 * 144))
    assert "a4" not in context.branches and first(street())[0].angle_deg is None


def test_branch_sensitivities_predict_a_small_step(folder):
    with cosim.Simulation(street(sun=0.01, load=0.0, limits={"loading_pu": 1})) as sim:
        x = np.random.default_rng(1).uniform(0, 0.1, 16)
        sim.step(cosim.Setpoints(x[:8], x[8:]))
        obs, model = sim.observation, sim.context.model
    assert obs.branch_p_kw == pytest.approx(model.branch_p @ x, abs=1e-3)
    assert obs.branch_q_kvar == pytest.approx(model.branch_q @ x, abs=1e-3)


def test_an_overload_that_no_controller_is_shown_is_named(folder):
    with pytest.warns(UserWarning, match=r"'station', to 123%.*set limits.loading_pu"):
        row = cosim.run(street()).metrics()[0]
    assert row["overload_pu_s"] == pytest.approx(20 * 0.225875, rel=1e-5)
    with pytest.warns(UserWarning, match="'station'.*limits.branches"):
        cosim.run(street(limits={"loading_pu": 1, "branches": ["a1"]}), force=True)
    with pytest.raises(cosim.InputError, match="no branch of the feeder has a rating"):
        cosim.run("ieee37-steady", overrides={"limits.loading_pu": 1})


def test_each_bus_is_scored_by_its_own_limits(folder):
    at = [{"buses": ["a3", "a4"], "v_max_pu": 1.1}, {"buses": "b1", "v_min_pu": 1.045}]
    trace = cosim.run(street(limits={"at": at}))
    v = trace.read("voltage_pu").values[0].astype(float)
    _, context = first(street(limits={"at": at}))
    assert context.v_max_pu.tolist() == [1.05] * 4 + [1.1] * 2 + [1.05] * 4
    outside = np.maximum(v - context.v_max_pu, 0) + np.maximum(context.v_min_pu - v, 0)
    assert trace.metrics()[0]["violation_pu_s"] == pytest.approx(20 * outside.sum(), rel=1e-4)
    loose = street(limits={"at": [{"buses": ["a2", "a3", "a4"], "v_max_pu": 1.0665}]})
    row = cosim.run(loose, "loose.h5").metrics()[0]
    assert (row["time_outside_s"], row["time_beyond_s"]) == (20, 0)


def test_an_agent_at_every_bus_knows_only_its_own_part(folder):
    agents = {}

    class Local(cosim.Agent):
        def step(self, obs):
            agents[self.area.name] = self, obs
            return cosim.Setpoints(self.context.rating_kva, 0)

    scenario = street("1s", feeder={"areas": "buses"}, sensors={"loads": True})
    assert cosim.run(scenario, controllers=[Local]).nodes == tuple(
        sorted(agents, key=["head", "s", "a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4"].index)
    )
    agent, obs = agents["a2"]
    assert [own.neighbours for own in agent.area.boundaries] == [("a1",), ("a3",)]
    part = agent.context.feeder
    assert (part.conductors, part.branches.names, part.loads.names) == (
        ("a1", "a2"),
        ("a2",),
        ("a2",),
    )
    assert agent.context.nodes == agent.context.loads == ("a2",) and obs.load_p_kw.tolist() == [2]
    v, y = cosim.PowerFlow(part).solve(np.array([10.0, 0]), np.zeros(2))[0], 160 / 0.041
    assert v == pytest.approx(1.02 + 10 / 1.02 / y, abs=1e-5)


def test_areas_alone_do_not_make_conditions_differ(run, recwarn):
    one, four = run(["none"], "2s", feeder__boundaries=[]), run(["none"], "2s", feeder__areas=4)
    cosim.compare(one, four, run(["none"], "2s", feeder__areas="buses"))
    assert not recwarn
    with pytest.warns(UserWarning, match="differ, in: events"):
        cosim.compare(one, run(["none"], "2s", events=[{"at": "12:00:01", "trip": "741"}]))


def test_a_negative_p_for_pv_is_warned_of_once(folder, recwarn):
    trace = cosim.run(street(load=1), controllers=[probe(lambda *_: cosim.Setpoints(-3, 0))])
    told = [str(own.message) for own in recwarn if "negative P" in str(own.message)]
    assert len(told) == 1 and "'a1' at 12:00:00" in told[0]
    assert not trace.read("der_p_kw").values[1:].any()


def test_prices_are_seen_and_paid(folder):
    controller = probe()
    trace = cosim.run(street(profiles={"price": PRICE}, events=[SWITCH]), controllers=[controller])
    assert [obs.price for obs in controller.seen] == list(range(1, 21))
    paid = np.arange(1, 21) @ trace.read("head_p_kw").values / 3600
    assert trace.metrics()[0]["energy_cost"] == pytest.approx(paid)


def test_a_perfect_forecast_is_the_later_inputs(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 16)
    controller, forecast = probe(), {"horizon": "30s", "step": "10s"}
    sections = {"time__start": "12:00", "forecast": forecast, "profiles__price": PRICE}
    trace = run([controller], scenario="ieee37-day", **sections)
    for row in (0, 9, 10, 35, 59):
        found = controller.seen[row].forecast
        rows = row // 10 * 10 + np.array([10, 20, 30])
        assert (found.time_s - 43_200).tolist() == rows.tolist()
        for name in ("p_available_kw", "load_p_kw", "price"):
            assert np.array_equal(getattr(found, name), trace.read(name).values[rows.clip(max=59)])


def test_forecast_errors_grow_with_the_lead_and_are_the_same_for_all(folder):
    def follow(self, obs):
        return cosim.Setpoints(obs.forecast.p_available_kw[0], obs.forecast.price[-1])

    one, other = probe(follow), type("Other", (probe(follow),), {})
    price = {"plugin": "constant", "value": 2}
    scenario = street("10min", profiles={"price": price}, forecast={"horizon": "16s", "error": 0.2})
    trace = cosim.run(scenario, controllers=[one, other])
    error = np.array([obs.forecast.price / 2 - 1 for obs in one.seen])
    assert error.std(axis=0)[[0, 3, 15]] == pytest.approx([0.05, 0.1, 0.2], rel=0.1)
    assert datasets(trace.path, "runs/probe") == datasets(trace.path, "runs/other")
    assert cosim.replay(trace.path, plugins=[one, other]).exact
