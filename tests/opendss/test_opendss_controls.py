"""Regulators and capacitors: where they start, when they act, and what is said when they cannot."""

import warnings

import numpy as np
import pytest
from feeder_tools import REGULATED, Plant, engine_voltages, nominal_load, read, settle, written

import cosim
from cosim_plugins.feeders import OpenDssReader

pytest.importorskip("dss")
NO_DER = np.zeros(0)
CAPACITOR = """regcontrol.reg.enabled=no
new capacitor.c bus1=far kvar=900 kv=12.47 states=[0]
new capcontrol.c element=line.b terminal=1 capacitor=c delay=20 """


def simulate(path, load, grid="ac", **feeder):
    """The voltages of two minutes, the feeder, and the warnings of held controls."""
    (path.parent / "load.csv").write_text("load\n" + "\n".join(map(str, load)) + "\n")
    profile = {"path": str(path.parent / "load.csv"), "start": "12:00", "step": "1min"}
    scenario = {
        "time": {"start": "12:00", "duration": "2min"},
        "feeder": {"source": str(path), **feeder},
        "grid": {"plugin": grid},
        "profiles": {"load": {"plugin": "csv", **profile}},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with cosim.Simulation(scenario) as sim:
            found, feeder = [sim.observation.voltage_pu.copy()], sim.context.feeder
            while not sim.done:
                found.append(sim.step(cosim.Setpoints(NO_DER, NO_DER)).voltage_pu[0].copy())
    return np.array(found), feeder, [str(w.message) for w in caught if "holds" in str(w.message)]


@pytest.mark.parametrize("grid", ["ac", "opendss"])
@pytest.mark.parametrize("ending", ["", "solve", CAPACITOR + "type=kvar on=500 off=-600\nsolve"])
def test_controls_settle_at_the_first_row(tmp_path, engine, grid, ending):
    found, feeder, held = simulate(written(tmp_path, REGULATED + ending), [0.2] * 3, grid)
    settle(engine, written(tmp_path, REGULATED + ending + "\nset loadmult=0.2"))
    assert abs(found - engine_voltages(engine, feeder)).max() < 1e-6
    assert not held


def test_an_option_gives_the_nominal_taps(tmp_path, engine):
    path = written(tmp_path, REGULATED)
    found, feeder, held = simulate(path, [0.2] * 3, taps="nominal")
    settle(engine, path)
    engine.Text.Command = "solve loadmult=0.2"
    assert abs(found - engine_voltages(engine, feeder)).max() < 1e-6
    assert "regcontrol.reg would have acted by 12:00:30" in held[0]


@pytest.mark.parametrize("peak", [1.05, 2.5])
@pytest.mark.parametrize(
    "extra",
    [
        "",
        "edit regcontrol.reg bus='' r=4 x=6 ctprim=200 band=2 ptphase=max",
        CAPACITOR + "type=kvar on=800 off=-500",
        CAPACITOR + "type=current ctratio=1 on=110 off=20",
        CAPACITOR + "type=voltage ptratio=60 on=117.5 off=126",
    ],
)
def test_held_controls_warn_if_and_only_if_they_act_in_opendss(tmp_path, extra, peak):
    path, load = written(tmp_path, REGULATED + extra), [1, peak, peak]
    (ours, _, held), (theirs, _, silent) = (simulate(path, load, g) for g in ("ac", "opendss"))
    assert not silent
    assert len(held) == (abs(ours - theirs).max() > 1e-4) == (peak > 2)
    assert all('plugin = "opendss"' in message for message in held)


def test_the_linear_grid_warns_too(tmp_path):
    assert simulate(written(tmp_path, REGULATED), [1, 2.5, 2.5], "linear")[2]


def test_a_step_takes_all_the_taps_that_fall_due_within_it(tmp_path):
    feeder, changes = read(OpenDssReader, written(tmp_path, REGULATED)), {}
    for step_s in (1, 20, 60):
        plant = Plant(feeder, step_s)
        for time_s in range(0, 60, step_s):
            plant.solve(time_s, NO_DER, 3 * nominal_load(feeder))
            changes[step_s, time_s + step_s] = plant.tap_changes
    assert changes[1, 60] == changes[20, 60] == changes[60, 60] > 3
    assert changes[1, 40] == changes[20, 40] == 2


@pytest.mark.filterwarnings("ignore:.*only on")
@pytest.mark.parametrize(
    "extra",
    [
        CAPACITOR + "type=voltage ptratio=60 on=119 off=126\ncapacitor.c.enabled=no",
        "solve\n" + CAPACITOR + "ptratio=60 type=voltage on=118 off=126 voltoverride=y vbus=mid",
        "new loadshape.s npts=2 interval=12 mult=[1 1]\n"
        + CAPACITOR
        + "type=follow controlsignal=s",
        "vsource.source.model=ideal",
        "new transformer.t buses=[far lv] kvs=[12.47 .48] kvas=[900 50]\nnew load.x bus1=lv kv=.48",
        """new autotrans.t buses=[far end] kvs=[12.47 12] kvas=[2000 2000] xhx=2
        new regcontrol.t transformer=t winding=2 vreg=120 ptratio=60""",
        "vsource.source.frequency=50\nset frequency=50",
    ],
)
def test_the_rebuilt_circuit_is_the_scripts(tmp_path, engine, extra):
    path = written(tmp_path, REGULATED + extra + "\ncalcv")
    with warnings.catch_warnings(action="ignore"):
        feeder = read(OpenDssReader, path)
    settle(engine, path)
    with warnings.catch_warnings(action="error"):
        found = Plant(feeder).solve(0.0, NO_DER, nominal_load(feeder))[feeder.readings.voltage]
    assert found == pytest.approx(engine_voltages(engine, feeder), abs=1e-6)


@pytest.mark.parametrize("ending", ["", "\nsolve"])
def test_a_control_that_hunts_is_named(tmp_path, ending):
    hunting = """new capacitor.c bus1=far kvar=3000 kv=12.47
    new capcontrol.c element=line.b capacitor=c type=kvar on=200 off=-200"""
    with pytest.raises(cosim.InputError, match=r"never come to rest: .*capcontrol.c\. Widen"):
        read(OpenDssReader, written(tmp_path, REGULATED + hunting + ending))
