import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from street import HOUSES, street
from tools import datasets, probe

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:run .* overloads")
quick = settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
BATTERY = {"plugin": "battery", "buses": ["a3", "b4"], "rating_kva": 5, "capacity_kwh": 2}
CAR = {"plugin": "ev", "buses": ["a1", "b2"], "rating_kva": 11}
EVENING = [{"arrive": "18:10", "leave": "21:05", "energy_kwh": 22}]
PUMP = {"plugin": "flexible_load", "buses": ["a2"], "rating_kva": 3, "capacity_kwh_per_k": 0.5}


def evening(devices, duration="4h", step="15min", **sections):
    return street(duration, "18:00", step, sun=0.0, devices={"d": devices}, **sections)


def commanded(scenario, rule):
    """The devices' true series under `rule(step)`, each as [row, device], and the metrics."""
    names = ("der_p_kw", "der_q_kvar", "der_energy_kwh", "p_min_kw", "p_max_kw")
    seen = []
    with cosim.Simulation(scenario) as sim:
        first, devices = sim.observation, sim.context.is_device
        while not sim.done:
            p, q = rule(len(seen))
            seen.append(sim.step(cosim.Setpoints(p * devices, q * devices)))
        start = (first.der_p_kw, first.der_q_kvar, first.energy_kwh, first.p_min_kw, first.p_max_kw)
        series = [
            np.vstack([row, *(getattr(rows, name) for rows in seen)])[:, devices]
            for name, row in zip(names, start, strict=True)
        ]
        return *series, sim.metrics()


def erratic(seed, count):
    rng = np.random.default_rng(seed)
    return lambda _: rng.normal(rng.normal(0, 8), 8, (2, 8 + count))


@quick
@given(st.integers(0, 999), st.floats(0.5, 1), st.sampled_from(["1min", "5min", "30min"]))
def test_a_battery_conserves_energy_and_keeps_its_limits(folder, seed, efficiency, step):
    options = BATTERY | {"efficiency": efficiency, "soc_min": 0.1, "soc_max": 0.9}
    p, q, energy, low, high, _ = commanded(evening(options, "2h", step), erratic(seed, 2))
    drawn = np.where(p > 0, p / efficiency, p * efficiency) * 2 / len(p)
    assert np.diff(energy, axis=0) == pytest.approx(-drawn[:-1], abs=1e-9)
    assert energy.min() >= 0.2 and energy.max() <= 1.8 and np.hypot(p, q).max() <= 5 + 1e-9
    assert np.all((low <= p) & (p <= high))


def test_a_battery_left_alone_drifts_back_as_a_first_order_lag(folder):
    event = {"at": "18:00", "duration": "6min", "override": {"ders": "d", "p_kw": 5}}
    scenario = evening(BATTERY | {"efficiency": 1}, "2h", "1min", events=[event])
    energy = cosim.run(scenario).read("der_energy_kwh", node="d@a3").values
    assert energy[[0, 6, 66]] == pytest.approx([1, 0.5, 1 - 0.5 / np.e])


@quick
@given(st.integers(0, 999), st.floats(0.8, 1), st.sampled_from([None, 0.0, 5.0]))
def test_a_car_is_charged_by_departure_under_any_commands(folder, seed, efficiency, discharge):
    options = CAR | {"visits": EVENING, "efficiency": efficiency}
    options |= {} if discharge is None else {"discharge_kwh": discharge}
    p, q, energy, _, _, metrics = commanded(evening(options), erratic(seed, 2))
    gained = -np.where(p > 0, p / efficiency, p * efficiency).cumsum(axis=0) / 4
    assert gained[-1] == pytest.approx(22) and metrics["unserved_kwh"] == 0
    assert gained.min() >= -(discharge or 0) - 1e-9 and gained.max() <= 22 + 1e-9
    assert energy[1:13] == pytest.approx(gained[:12] + (discharge or 0))
    assert np.hypot(p, q).max() <= 11 + 1e-9 and not p[13:].any()
    assert discharge is not None or p.max() <= 0


def test_a_car_that_is_told_to_wait_charges_at_the_last_moment(folder):
    p, *_ = commanded(evening(CAR | {"visits": EVENING}, step="5min"), lambda _: (0.0, 11.0))
    assert p[:, 0] == pytest.approx([0] * 13 + [-11] * 24 + [0] * 11)


def test_what_a_car_cannot_get_is_unserved(folder):
    visits = [{"arrive": "18:00", "leave": "19:00", "energy_kwh": 15, "bus": "B2"}]
    assert cosim.run(evening(CAR | {"visits": visits}, "1h")).metrics()[0]["unserved_kwh"] == 4
    trip = [{"at": "18:30", "trip": "d@b2"}]
    tripped = cosim.run(evening(CAR | {"visits": visits}, "1h", events=trip), "tripped.h5")
    assert tripped.metrics()[0]["unserved_kwh"] == 9.5


def test_controllers_learn_of_a_visit_when_the_car_arrives(folder):
    controller = probe()
    controller.controls_devices = True
    visits = [{"arrive": "19:00", "leave": "07:00", "energy_kwh": 8}]
    cosim.run(evening(CAR | {"visits": visits}, "2h", "30min"), controllers=[controller])
    seen = [(o.p_min_kw[-1], o.due_kwh[-1], o.due_in_s[-1] / 3600) for o in controller.seen]
    assert np.allclose(seen, [(0, 0, 0), (0, 0, 0), (-11, 8, 12), (-11, 8, 11.5)])


def test_a_released_controller_sees_only_the_pv_and_leaves_devices_alone(folder):
    controller = probe(lambda self, obs: cosim.Setpoints(0.0, 1.0))
    scenario = evening(CAR | {"visits": EVENING}, network={"delay": "15min"})
    trace = cosim.run(scenario, controllers=["none", controller])
    assert len(controller.seen[0].der_p_kw) == 8 and trace.ders[8:] == ("d@a1", "d@b2")
    for name in ("der_p_kw", "der_q_kvar", "command_p_kw"):
        alone, beside = (trace.read(name, c, node="d@a1").values for c in trace.controllers)
        assert np.array_equal(alone, beside) and np.isfinite(alone).all()


def test_the_streets_evening_overloads_the_station_as_in_the_reference(folder):
    visits = [{"arrive": "18:00", "leave": "23:00", "energy_kwh": 22}]
    cars = {"car": CAR | {"buses": HOUSES, "visits": visits}}
    with pytest.warns(UserWarning, match="overloads the branch 'station', to 132%"):
        row = cosim.run(street("5h", "18:00", "5min", 0.0, 1.0, devices=cars)).metrics()[0]
    assert (row["loading_max_pu"], row["v_min_pu"]) == pytest.approx((1.315985, 0.956493), abs=2e-6)
    assert row["unserved_kwh"] == row["curtailed_kwh"] == row["mean_cost"] == 0


def test_visits_from_a_table_replay_without_it_and_meet_an_added_controller(folder):
    Path("cars.csv").write_text(
        "Bus;Arrive;Leave;Energy_kWh\na1;18:30;6:00;7,5\nb2;18:00;19:00;2\n"
    )
    trace = cosim.run(evening(CAR | {"path": "cars.csv"}))
    assert trace.read("der_p_kw").values[:, 8:].sum(axis=0) / 4 == pytest.approx([-7.5, -2])
    for name in ("cars.csv", "lines.csv", "buses.csv"):
        Path(name).unlink()
    again = cosim.replay(trace.path, add=["none"])
    first, added = (datasets(again.trace.path, f"runs/{c}") for c in again.trace.controllers)
    assert again.exact and first == added


def test_generated_visits_follow_the_seed_and_not_the_window(folder):
    def charging(name, seed, start, duration):
        cars = {"car": {"plugin": "ev", "share": 1.0, "rating_kva": 3}}
        scenario = street(duration, start, "30min", 0.0, devices=cars)
        return cosim.run(scenario, f"{name}.h5", seed=seed).read("der_p_kw").values[:, 8:]

    whole = charging("whole", 1, "12:00", "10d")
    assert np.array_equal(charging("later", 1, "36:00", "1d"), whole[48:96])
    assert not np.array_equal(charging("other", 2, "12:00", "1d"), whole[:48])
    daily_kwh = -whole.reshape(10, 48, 8).sum(axis=1) / 2
    assert (daily_kwh.mean(), daily_kwh.std()) == pytest.approx((10, 3), abs=0.8)


def test_a_share_of_the_loads_is_seeded_and_grows_by_adding(folder):
    def buses(share, seed):
        fleet = {"plugin": "battery", "share": share, "rating_kva": 5, "capacity_kwh": 9}
        with cosim.Simulation(evening(fleet), seed=seed) as sim:
            return set(sim.context.ders[8:])

    assert len(buses(0.25, 1)) == 2 and buses(0.25, 1) < buses(0.75, 1)
    assert len({frozenset(buses(0.5, seed)) for seed in range(4)}) > 1


@quick
@given(st.integers(0, 999), st.booleans())
def test_a_heat_pump_keeps_its_band_and_its_heat_balance(folder, seed, cools):
    options = PUMP | {"cools": cools, "outdoor_c": 42.0 if cools else 0.0}
    p, _, energy, _, _, metrics = commanded(evening(options, "3h", "1min"), erratic(seed, 1))
    margin_k = energy * 3 / 0.5
    assert margin_k.min() > -1e-9 and margin_k.max() < 4 + 1e-9 and metrics["unserved_kwh"] == 0
    lost_kwh = 0.2 * (19 + (margin_k[1:] + margin_k[:-1]) / 2).sum() / 60
    stored_kwh = 0.5 * (margin_k[-1, 0] - margin_k[0, 0])
    assert -3 * p[:-1].sum() / 60 == pytest.approx(lost_kwh + stored_kwh, rel=1e-4)


def test_a_tripped_heat_pump_lets_the_house_cool_as_in_closed_form(folder):
    trace = cosim.run(evening(PUMP, "3h", "1min", events=[{"at": "19:00", "trip": "d"}]))
    assert trace.read("der_p_kw", node="d@a2").values[0] == pytest.approx(-0.2 * 21 / 3)
    hours = np.arange(121) / 60
    indoor_c = 21 * np.exp(-hours * 0.2 / 0.5)
    assert trace.read("d_indoor_c").values[60:, 0] == pytest.approx(indoor_c[:-1], rel=1e-6)
    unserved_kwh = 0.2 / 3 * np.maximum(19 - indoor_c[1:], 0).sum() / 60
    assert trace.metrics()[0]["unserved_kwh"] == pytest.approx(unserved_kwh, rel=1e-5)


def test_the_cost_weighs_a_devices_distance_from_its_wish(folder):
    *_, metrics = commanded(evening(PUMP | {"weight": 0.3}, "2s", "1s"), lambda _: (-2.4, 0.0))
    assert metrics["mean_cost"] == pytest.approx(0.3 * (1 / 20) ** 2 / 2, rel=1e-5)
    assert metrics["curtailed_kwh"] == 0


def test_a_users_device_has_its_own_state_in_each_run_and_its_faults_are_named(folder):
    class Tank(cosim.Device):
        def offer(self, time_s):
            return (-2, 0, -1) if self.energy_kwh < 0.7 else (1, 0, 0)

        def advance(self, time_s, p_kw):
            self.energy_kwh -= p_kw[0] / 4

    scenario = evening({"plugin": "tank", "buses": "a1", "rating_kva": 2})
    with pytest.raises(cosim.RunError, match=r"device 'd' \(tank\) failed at 18:45.*1 to 0") as e:
        cosim.run(scenario, controllers=["none", "volt_var"], plugins=[Tank])
    for label in ("none", "volt_var"):
        energy = cosim.load(e.value.path).read("der_energy_kwh", label, node="d@a1")
        assert energy.values.tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BATTERY | {"buses": ["a33"]}, r"devices.d: buses: there is no bus.*'a3'"),
        (BATTERY | {"share": 0.5}, "say where they are with one of"),
        (BATTERY | {"soc": 0.1, "soc_min": 0.2}, "Set soc between"),
        (CAR | {"plugin": "battery"}, "capacity_kwh is required"),
        ({"plugin": "battery", "from_feeder": True}, "has no storage"),
        (CAR | {"visits": EVENING * 2}, "charger at bus 'a1' taken"),
        (CAR | {"visits": [EVENING[0] | {"bus": "a2"}]}, "bus 'a2', which has no charger"),
        (CAR | {"visits": EVENING, "habits": {}}, "Keep one"),
        (CAR | {"habits": {"leave": "19:00"}}, 'time_spread under "12min"'),
        (CAR | {"path": "bad.csv"}, r"bad.csv, line 3, leave: 'soon' is not a time"),
    ],
)
def test_a_wrong_table_is_refused_with_its_mend(folder, table, message):
    Path("bad.csv").write_text("arrive,leave,energy_kwh\n18:00,19:00,1\n20:00,soon,1\n")
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(evening(table))


def test_the_optimum_is_refused_with_the_reason(folder):
    with pytest.raises(cosim.InputError, match="depends on what each run did"):
        cosim.run(evening(BATTERY), optimum=True)


def test_cosim_new_writes_a_device_whose_test_and_command_work(cli, monkeypatch):
    code, out, _ = cli("new device my-tank")
    assert code == 0
    monkeypatch.syspath_prepend("my-tank")
    runpy.run_path("my-tank/tests/test_my_tank.py")["test_left_alone_it_fills_up"](Path())
    line = out.splitlines()[-1].removeprefix("  cosim ")
    assert cli(f"{line} --plugin my-tank/cosim_my_tank.py --set time.duration=5s")[0] == 0


def test_a_visit_before_the_run_and_a_temperature_in_kelvin_are_pointed_out(folder):
    visits = [{"arrive": at, "leave": f"{at[:3]}30", "energy_kwh": 1} for at in ("07:00", "19:00")]
    car = {"plugin": "ev", "buses": ["a1"], "rating_kva": 11, "visits": visits}
    with pytest.warns(UserWarning, match="1 of the visits are over .* at 07:00"):
        cosim.run(evening(car), controllers="none")
    pump = {"plugin": "flexible_load", "buses": ["a1"], "rating_kva": 3, "outdoor_c": 268}
    with pytest.raises(cosim.InputError, match="outdoor_c"):
        cosim.run(evening(pump), controllers="none")
