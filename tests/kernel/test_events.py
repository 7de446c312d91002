from pathlib import Path

import numpy as np
import pytest
from street import SWITCH, street
from tools import probe

import cosim
from cosim.experiment import experiment

pytestmark = pytest.mark.filterwarnings("ignore:run .* overloads")
EXACT_GRIDS = [{"plugin": "ac"}, {"plugin": "linear", "relinearize": "1s"}]
RAMP = {
    "plugin": "schedule",
    "interpolation": "linear",
    "points": [["12:00", 1], ["12:00:20", 1.04]],
}


class Released(cosim.Grid):
    def setup(self):
        self.flow = cosim.PowerFlow(self.context.feeder)

    def solve(self, time_s, der, load):
        return self.flow.solve(der, load)


@pytest.mark.parametrize("grid", EXACT_GRIDS)
def test_switching_gives_the_reference_figures_and_replays_alone(folder, grid):
    trace = cosim.run(street(events=[SWITCH | {"duration": "5s"}], grid=grid))
    reference = {
        "v_max_pu": (1.066921, 1.087113, 3e-6),
        "losses_kw": (3.784660, 5.640639, 1e-3),
        "loading_max_pu": (1.225875, 1.242839, 3e-6),
    }
    for name, (before, after, tolerance) in reference.items():
        expected = [before] * 10 + [after] * 5 + [before] * 5
        assert trace.read(name).values == pytest.approx(expected, abs=tolerance)
    Path("lines.csv").unlink()
    assert cosim.replay(trace.path).exact


def test_admm_is_never_told_of_a_switching_and_recovers(folder):
    trace = cosim.run(
        street("15min", events=[SWITCH | {"at": "12:05"}]), controllers="proximal_admm"
    )
    highest = trace.read("v_max_pu").values
    assert highest[299] < 1.0505 < highest[300] and highest[-1] < 1.0505


@pytest.mark.parametrize("grid", [*EXACT_GRIDS, {"plugin": "released"}])
@pytest.mark.filterwarnings("ignore:the grid 'released'", "ignore:nothing from")
def test_a_slack_profile_is_the_same_as_that_slack_voltage(folder, grid):
    scenario = street(profiles={"slack": RAMP}, events=[SWITCH], grid=grid)
    trace = cosim.run(scenario, plugins=[Released])
    assert trace.read("voltage_pu", node="head").values == pytest.approx(1 + np.arange(20) / 500)
    fixed = cosim.run(street(feeder={"slack_pu": 1.03}, events=[SWITCH]), "fixed.h5")
    for name in ("voltage_pu", "head_p_kw"):
        assert trace.read(name).values[15] == pytest.approx(fixed.read(name).values[15], rel=1e-6)
    assert cosim.replay(trace.path, plugins=[Released]).exact


def test_a_released_grid_is_refused_only_for_what_it_cannot_do(folder):
    def run(grid, **sections):
        scenario = street(grid={"plugin": grid.__name__.lower()}, **sections)
        return cosim.run(scenario, plugins=[grid], force=True).metrics()[0]

    assert run(Released, sensors={"loads": True})["losses_kwh"] is None
    with pytest.warns(UserWarning, match="set up again at each change"):
        assert run(Released, events=[SWITCH])["v_max_pu"] == pytest.approx(1.087113)
    for sections in ({"sensors": {"angles": True}}, {"limits": {"loading_pu": 1}}):
        with pytest.raises(cosim.InputError, match="needs complex voltages"):
            run(Released, **sections)
    with pytest.raises(cosim.InputError, match="no method change_feeder"):
        run(type("Remembers", (Released,), {"has_memory": True}), events=[SWITCH])


def test_tripped_and_overridden_inverters_ignore_their_commands(folder, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 3)
    events = [
        {"at": "12:00:01.5", "duration": "2s", "trip": "a4"},
        {"at": "11:00", "duration": "3606s", "override": {"ders": ["a4"], "q_kvar": 16}},
        {"at": "12:00:05", "duration": "2s", "override": {"ders": ["A4"], "p_kw": 3}},
    ]
    controller = probe(lambda self, obs: cosim.Setpoints(10, -1))
    trace = cosim.run(street("8s", events=events), controllers=[controller])
    assert trace.read("der_p_kw", node="a4").values.tolist() == [12, 12, 0, 0, 12, 3, 3, 10]
    assert trace.read("der_q_kvar", node="a4").values.tolist() == [16, 16, 0, 0, 16, 0, 0, -1]
    assert trace.read("der_p_kw", node="a3").values.tolist() == [18] + [10] * 7
    assert np.all(trace.read("command_p_kw").values == 10)


def test_sensors_stick_and_read_wrong_while_the_truth_is_scored(folder, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 5)
    events = [
        {"at": "12:00:05", "duration": "8s", "freeze": ["a4"]},
        {"at": "12:00:02", "bias": {"b1": 0.01}},
        {"at": "12:00:04", "duration": "1s", "bias": {"b1": 0.02}},
    ]
    sections = {"profiles": {"slack": RAMP}, "sensors": {"voltage_noise_pu": 1e-4}}
    controller = probe()
    trace = cosim.run(street(events=events, **sections), controllers=[controller])
    sound = cosim.run(street(**sections), "sound.h5")
    measured, expected = (one.read("measured_voltage_pu").values for one in (trace, sound))
    a4, b1 = map(trace.nodes.index, ("a4", "b1"))
    expected[5:13, a4] = expected[4, a4]
    expected[2:, b1] += 0.01
    expected[4, b1] += 0.02
    assert measured == pytest.approx(expected, abs=3e-7)
    assert np.array_equal(measured, np.float32([obs.voltage_pu for obs in controller.seen]))
    assert trace.metrics()[0]["violation_pu_s"] == sound.metrics()[0]["violation_pu_s"]


@pytest.mark.parametrize(
    ("event", "feeder", "message"),
    [
        ({"open": ["tye"]}, {}, r"events\[0\].open: there is no branch 'tye'. Did you mean 'tie'"),
        ({"trip": ["s"]}, {}, "no inverter or device 's'"),
        ({"bias": {"c": {"1": 0.1}}}, {}, "no bus or node 'c.1'"),
        ({"open": ["a3"]}, {}, "at 12:00:10: this makes an island of a3, a4"),
        (SWITCH, {"boundaries": ["s"]}, "breaks the tree of areas"),
        ({"close": ["tie"]}, {"areas": "buses"}, "breaks the tree of areas"),
        ({"open": ["a1"], "close": ["a1"]}, {}, "opened too"),
        ({}, {}, "nothing happens"),
    ],
)
def test_a_wrong_event_is_refused_before_the_start(folder, event, feeder, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(street(events=[{"at": "12:00:10"} | event], feeder=feeder))
    assert not Path("results").exists()


def test_an_island_is_found_when_an_earlier_event_ends(folder):
    events = [
        {"at": "12:00:02", "duration": "9s", "close": "tie"},
        {"at": "12:00:05", "open": "a1"},
    ]
    with pytest.raises(cosim.InputError, match=r"events\[0\], at 12:00:11: this makes an island"):
        cosim.run(street(events=events))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (
            {"at": "13:00", "trip": "a1"},
            "covers no row.* at 13:00:00.*1s from 12:00:00 to 12:00:19",
        ),
        ({"at": "12:00", "open": "tie"}, "already"),
    ],
)
def test_an_event_that_does_nothing_is_warned_of(folder, event, message):
    with pytest.warns(UserWarning, match=message):
        cosim.run(street(events=[event]))


def test_switching_inside_an_area_keeps_its_tie(folder):
    scenario = street(events=[SWITCH], feeder={"boundaries": ["head"]})
    trace = cosim.run(scenario, controllers=["multi_area_admm"])
    assert trace.read("tie_p_kw").values[:, 0] == pytest.approx(-trace.read("head_p_kw").values)
