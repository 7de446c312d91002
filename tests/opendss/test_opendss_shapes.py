"""A script's own time series, its storage, and the text of scripts."""

import pickle

import numpy as np
import pytest
from feeder_tools import REGULATED, day_on_own_shapes, engine_day, read, voltages, written

import cosim
from cosim.plugin.reader import ReaderContext
from cosim_plugins.feeders import OpenDssReader

pytest.importorskip("dss")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPES = """new loadshape.d npts=4 interval=6 mult=[.2 1 .9 .3] qmult=[.1 .4 .9 .2]
new loadshape.y npts=3 interval=24 mult=[.5 .6 .7]
load.one.daily=d
load.three.yearly=y
"""
BATTERY = """new loadshape.s npts=2 interval=12 mult=[-1 .5]
new storage.b bus1=far kv=12.47 kwrated=60 kva=60 kwhrated=300 %stored=40 %reserve=10
~ %effcharge=96 %effdischarge=96 dispmode=follow daily=s"""


def at(feeder, name, hour, terms="load_p_kw"):
    factor, shape = getattr(feeder.own, terms)[name]
    return factor * (feeder.own.shapes[shape](np.array([3600.0 * hour])).item() if shape else 1)


@pytest.mark.slow
def test_a_day_of_the_european_feeder_agrees_with_opendss(data, engine):
    path = data / "feeders/LVTestCase/Master.dss"
    ours, feeder = day_on_own_shapes(path, 60, 1440)
    error = abs(ours - engine_day(engine, path, "yearly", 60, 1440, feeder=feeder)).max()
    print(f"European LV: {error:.1e} pu")
    assert error < 1e-5 and np.ptp(ours, axis=0).max() > 0.03


def test_the_script_or_an_option_chooses_the_shapes(tmp_path):
    path = written(tmp_path, REGULATED + SHAPES)
    feeder = read(OpenDssReader, path, day=2)
    assert at(feeder, "three.1", 0) == 250 and at(feeder, "three.1", 13) == 300
    assert at(feeder, "one", 12) == 300 and at(feeder, "one", 12, "load_q_kvar") == 40
    assert at(pickle.loads(pickle.dumps(feeder)), "one", 0) == 90
    assert at(read(OpenDssReader, path, shapes="daily"), "three.1", 0) == 500
    daily = written(tmp_path, REGULATED + SHAPES + "solve mode=daily")
    assert at(read(OpenDssReader, daily), "three.1", 0) == 500


def test_a_limit_on_pv_holds_under_any_sun(tmp_path):
    pv = "new pvsystem.p bus1=far kv=12.47 kva=900 pmpp=900 %pmpp=50"
    scenario = {
        "time": {"start": "12:00", "duration": "2s"},
        "feeder": {"source": str(written(tmp_path, REGULATED + pv))},
        "profiles": {"solar": {"plugin": "constant", "value": 1.0}},
    }
    with cosim.Simulation(scenario) as sim:
        assert sim.observation.p_available_kw == pytest.approx([150] * 3)


def test_storage_follows_its_shape_or_becomes_a_battery(tmp_path):
    path = written(tmp_path, REGULATED + BATTERY)
    feeder = read(OpenDssReader, path)
    assert feeder.storage.names == feeder.loads.names[-3:] == tuple(f"storage.b.{k}" for k in "123")
    assert (at(feeder, "storage.b.1", 12), at(feeder, "storage.b.1", 24)) == (20, -10)
    assert feeder.storage.efficiency == pytest.approx([0.96] * 3)
    scenario = {
        "time": {"start": "12:00", "duration": "2s"},
        "feeder": {"source": str(path)},
        "devices": {"own": {"plugin": "battery", "from_feeder": True}},
    }
    with cosim.Simulation(scenario) as sim:
        assert "storage.b.1" not in sim.context.feeder.loads.names
        assert sim.observation.energy_kwh.sum() == pytest.approx(120)
        assert sim.observation.p_max_kw.sum() == pytest.approx(60)


@pytest.mark.parametrize(
    "text",
    [
        "var @f=part.txt\nredirect @f",
        "var @stem=part\nRedirect @stem.txt ! the rest",
        "set totaltime=0   ' start the timer\nredirect [part.txt]",
        "new load.x bus1=far kv=12.47 kw=(50 50 +) // don't count action=d\nset loadmult=(4 4 /)",
        "new loadshape.u npts=1 csv='a b.csv'\nredirect part.txt",
        "var @c='a b.csv'\nnew loadshape.u npts=1 mult=[file=@c col=1]\nredirect part.txt",
    ],
)
def test_text_means_what_it_means_to_opendss(tmp_path, text):
    load, folder = "new load.x bus1=far kv=12.47 kw=100", tmp_path / "Files (x86) {1}"
    folder.mkdir()
    written(folder, load, "part.txt")
    written(folder, "1\n", "a b.csv")
    expected = voltages(read(OpenDssReader, written(tmp_path, REGULATED + load)))
    assert voltages(read(OpenDssReader, written(folder, REGULATED + text))) == pytest.approx(
        expected
    )


def test_every_file_that_was_read_is_listed(tmp_path):
    part = written(tmp_path, "new loadshape.u npts=1 mult=(file=u.csv)", "part.dss")
    files = [written(tmp_path, REGULATED + "redirect part"), part, written(tmp_path, "1", "u.csv")]
    reader = OpenDssReader(OpenDssReader.Options(), ReaderContext(files[0], None))
    reader.read()
    assert reader.files_read == files


def test_a_source_at_another_frequency_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r"frequency=50.*DefaultBaseFrequency=50"):
        read(OpenDssReader, written(tmp_path, REGULATED + "vsource.source.frequency=50"))
