import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from feeder_tools import IEEE, REGULATED, Plant, nominal_load, read, solve, with_pv, written

import cosim
from cosim.physics.topology import split_at, split_evenly
from cosim_plugins.feeders import Ieee37Reader, OpenDssReader
from cosim_plugins.feeders.balanced import pi_branch

pytest.importorskip("dss")
NOON = 43200.0
NO_DER = np.zeros(0)


def assert_agrees(feeder, der):
    """Before any control has had time to act, the engine and the AC power flow are one."""
    theirs, ours = Plant(feeder).solve(NOON, der, nominal_load(feeder)), solve(feeder, der)
    nodes = len(feeder.nodes)
    print(f"{abs(theirs - ours)[:nodes].max():.1e} pu, {abs(theirs - ours)[nodes:].max():.1e} kW")
    assert theirs[:nodes] == pytest.approx(ours[:nodes], abs=1e-6)
    assert theirs[nodes:] == pytest.approx(ours[nodes:], abs=0.01)


@pytest.mark.parametrize("name", ["13", "37", "123", pytest.param("8500", marks=pytest.mark.slow)])
def test_ieee_feeders_are_rebuilt_faithfully(data, name):
    feeder = split_evenly(read(OpenDssReader, data / "feeders" / IEEE[name]), 3)
    assert feeder.ties.names
    assert_agrees(*with_pv(feeder, 120 if name == "8500" else 1500))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "extra",
    [
        "new capacitor.c bus1=far numsteps=2 kvar=[300 600] kv=12.47 conn=delta states=[1 0]",
        "new capacitor.c bus1=far cuf=8 r=1 xl=20",
        "new capacitor.c bus1=far phases=2 cmatrix=[9 | -2 9]",
        "new capacitor.c bus1=far bus2=far.4.4.4 kvar=600 kv=12.47",
        "new reactor.r bus1=far kvar=400 kv=12.47",
        "new reactor.r bus1=out bus2=far rmatrix=[2|1 2|1 1 2] xmatrix=[5|2 5|2 2 5]",
        "new line.tie bus1=out bus2=far linecode=wire length=1\nopen line.tie term=2 cond=1",
        "new line.spur bus1=far bus2=dead\nnew load.dead bus1=dead\nopen line.spur term=1",
        "new line.c bus1=far bus2=e linecode=wire length=3000 units=ft\nnew load.e bus1=e kw=500",
        """new wiredata.w gmr=.0244 diam=.721 rac=.306 runits=mi radunits=in gmrunits=ft
        new linegeometry.g nconds=3 nphases=2 units=ft reduce=y
        ~ cond=1 wire=w x=-4 h=28 cond=2 wire=w x=3 h=28 cond=3 wire=w x=0 h=24
        new line.c bus1=far.1.3 bus2=end.1.3 geometry=g length=1.5 units=km
        new load.end bus1=end.3 phases=1 kv=7.2 kw=200""",
        """new transformer.t windings=3 buses=[far lv.1.2.3.4 lw] conns=[delta wye delta]
        ~ leadlag=lead
        ~ kvs=[12.47 .48 .48] kvas=[500 300 200] xhl=5 xht=6 xlt=3 %imag=1 wdg=2 rneut=.1 tap=1.02
        new load.lv bus1=lv.1 phases=1 kv=.277 kw=30 model=5
        new load.lw bus1=lw conn=delta kv=.48 kw=90 model=4""",
        """new autotrans.t buses=[far end] kvs=[12.47 11.5] kvas=[2000 2000] xhx=2
        new load.end bus1=end kv=11.5 kw=300 model=8 zipv=[.2 .3 .5 .6 .5 -.1 0]""",
        "new vsource.other bus1=far basekv=12.47 pu=1.01 angle=-1 mvasc3=20 mvasc1=15",
        "new generator.g bus1=far kv=12.47 kw=200 pf=0.9",
    ],
)
def test_every_kind_of_element_is_rebuilt(tmp_path, extra):
    text = REGULATED.replace("Clear", "Set DefaultBaseFrequency=50") + extra
    assert_agrees(read(OpenDssReader, written(tmp_path, text)), NO_DER)


def test_a_balanced_feeder_runs_with_its_ties():
    feeder = split_at(read(Ieee37Reader, "ieee37"), ["702"])
    assert_agrees(feeder, np.r_[0.9 * feeder.ders.rating_kva, -0.2 * feeder.ders.rating_kva])


def shifted(*extra):
    ratio = 1.02 * np.exp(1j * np.radians(150))
    return cosim.Feeder.build(
        conductors=["H V", 'a"b', "c=d"],
        branches=[
            pi_branch([0, 1], 1e4 - 5e4j, 3 - 9j, ratio),
            pi_branch([1, 2], 2e4 - 2e4j, 4j),
            *extra,
        ],
        slack={0: 1.01},
        loads=cosim.Loads(names=["head", "end"], plus=[0, 2], p_kw=400, q_kvar=100, p_exponent=1),
    )


def test_a_phase_shift_runs_unless_it_is_in_a_loop():
    assert_agrees(shifted(), NO_DER)
    with pytest.raises(cosim.InputError, match="phase shift inside a loop"):
        Plant(shifted(pi_branch([0, 2], 100 - 100j, 0)))


def test_a_regulator_waits_and_then_steps(tmp_path):
    feeder = split_at(read(OpenDssReader, written(tmp_path, REGULATED)), ["head"])
    plant, idle = Plant(feeder), Plant(feeder)
    far, load = feeder.nodes.names.index("far.1"), nominal_load(feeder)
    rows, changes = [], []
    for second in range(80):
        rows.append(plant.solve(NOON + second, NO_DER, load * (2.5 if second >= 10 else 1)))
        changes.append(plant.tap_changes)
        undisturbed = idle.solve(NOON + second, NO_DER, load)
    moved = np.flatnonzero(np.diff(changes)) + 1
    assert moved[0] == 10 + 30
    assert set(np.diff(moved)) == {5}
    assert changes[-1] == len(moved)
    assert rows[39][far] < 0.98 and rows[-1][far] == pytest.approx(1, abs=0.5 / 120)
    # The tie leads into the regulator, so its flow must follow the moved tap.
    head_kw = rows[-1][feeder.readings.head_p]
    assert -rows[-1][feeder.readings.tie_p].sum() == pytest.approx(head_kw, rel=0.005)
    assert idle.tap_changes == 0 and undisturbed == pytest.approx(rows[0], abs=1e-3)


def test_a_capacitor_switches_after_its_delay(tmp_path):
    switched = """regcontrol.reg.enabled=no
    new capacitor.c bus1=far kvar=900 kv=12.47 states=[0]
    new capcontrol.c element=line.b capacitor=c type=kvar ptratio=1 ctratio=1
    ~ on=800 off=-500 delay=20"""
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + switched))
    plant, load = Plant(feeder), 2 * nominal_load(feeder)
    kvar = [plant.solve(NOON + t, NO_DER, load)[feeder.readings.head_q] for t in range(30)]
    assert np.flatnonzero(np.diff(kvar) < -500).tolist() == [19]


def test_controls_that_the_script_turns_off_stay_off(tmp_path):
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + "solve\nset controlmode=off"))
    plant = Plant(feeder)
    for second in range(0, 100, 10):
        plant.solve(NOON + second, NO_DER, 2.5 * nominal_load(feeder))
    assert plant.tap_changes == 0


def test_too_much_load_stops_the_run():
    feeder = read(Ieee37Reader, "ieee37")
    with pytest.raises(cosim.RunError, match="did not converge"):
        Plant(feeder).solve(NOON, np.zeros(36), 500 * nominal_load(feeder))


@pytest.mark.parametrize(
    ("name", "key", "text"),
    [
        ("loadshape.x", "npts", "1"),
        ("regcontrol.x", "debugtrace", "yes"),
        ("capcontrol.x", "usermodel", "model.dll"),
        ("capacitor.x", "kvar", "file=numbers.txt"),
        ("line.x", "length", '1" like "a'),
        ("line.x", "length", "1\nsave circuit"),
        ('line.x" bus1 "y', "length", "1"),
    ],
)
def test_a_stored_circuit_can_hold_only_data(tmp_path, name, key, text):
    feeder = read(OpenDssReader, written(tmp_path, REGULATED))
    record = json.loads(feeder.attachments["opendss"])
    record["elements"].append([name, None, [[key, text]], []])
    with pytest.raises(cosim.InputError, match="not an allowed"):
        Plant(replace(feeder, attachments={"opendss": json.dumps(record)}))


def test_a_run_counts_tap_changes_and_replays_without_its_script(tmp_path):
    script = written(tmp_path, REGULATED)
    scenario = {
        "time": {"start": "12:00", "duration": "1min"},
        "feeder": {
            "source": str(script),
            "taps": "nominal",
            "ders": [{"bus": "far", "rating_kva": 3000}],
        },
        "grid": {"plugin": "opendss"},
        "profiles": {kind: {"plugin": "constant", "value": 1.0} for kind in ("solar", "load")},
        "controllers": {"none": {"plugin": "none"}, "local": {"plugin": "volt_var"}},
    }
    cosim.run(scenario, tmp_path / "first.h5")
    script.unlink()
    cosim.replay(tmp_path / "first.h5", tmp_path / "second.h5")
    with h5py.File(tmp_path / "first.h5") as first, h5py.File(tmp_path / "second.h5") as second:
        changes = first["runs/none/diagnostics/tap_changes"][:]
        assert changes[29] == 0 < changes[30]
        assert (first["runs/local/voltage_pu"][:] == second["runs/local/voltage_pu"][:]).all()
