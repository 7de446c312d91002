import json
import sys

import h5py
import pytest
from tools import DROOP, datasets, probe

import cosim

SCENARIO = """
name = "small"
[time]
start = "12:00"
duration = "30s"
[feeder]
source = "lines.csv"
buses = "buses.csv"
base_kv = 4.8
slack_bus = "a"
areas = 2
[sensors]
voltage_noise_pu = 1e-3
[network]
loss = 0.2
jitter = "1s"
[optimum]
every = "10s"
[profiles.solar]
plugin = "csv"
path = "sun.csv"
start = "12:00"
step = "1s"
[controllers.admm]
plugin = "proximal_admm"
[controllers.areas]
plugin = "multi_area_admm"
"""


@pytest.fixture
def stored(cli, folder):
    """a.h5, with the files that it was made from gone."""
    files = {
        "s.toml": SCENARIO,
        "sun.csv": "".join(f"{0.5 + k / 71}\n" for k in range(30)),
        "lines.csv": "from_bus,to_bus,r_ohm,x_ohm\na,b,1,1\nb,c,2,1\n",
        "buses.csv": "bus,load_kw,pv_kva\na,0,0\nb,10,300\nc,20,700\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    assert cli("run s.toml -o a.h5")[0] == 0
    for name in files:
        (folder / name).unlink()
    return folder / "a.h5"


def nudge(path, dataset, row, amount):
    with h5py.File(path, "r+") as file:
        file[dataset][row] += amount


def test_a_trace_replays_from_itself_alone(cli, stored):
    assert cli("replay a.h5")[:2] == (0, "The replay matches a.h5 bit for bit.\n")
    assert [path.name for path in stored.parent.iterdir()] == ["a.h5"]
    assert cli("replay a.h5 -o b.h5")[0] == cli("replay b.h5")[0] == 0
    assert datasets("b.h5") == datasets("a.h5")


def test_a_mismatch_names_the_first_dataset_and_time(cli, stored):
    nudge(stored, "runs/admm/der_p_kw", 20, 5)
    nudge(stored, "runs/areas/voltage_pu", 7, 2e-7)
    code, _, error = cli("replay a.h5")
    assert code == 1 and "/runs/areas/voltage_pu at 12:00:07" in error


def test_another_installation_is_held_to_the_tolerance(cli, stored):
    with h5py.File(stored, "r+") as file:
        file.attrs["environment"] = json.dumps({"numpy": "1.0"})
    nudge(stored, "runs/areas/voltage_pu", 7, 2e-7)
    assert "within the tolerance" in cli("replay a.h5")[1]
    nudge(stored, "runs/areas/voltage_pu", 9, 1e-4)
    code, _, error = cli("replay a.h5")
    assert code == 1 and "12:00:09" in error


def test_an_added_controller_meets_the_stored_conditions(cli, stored, folder):
    (folder / "droop.py").write_text(DROOP)
    before = stored.read_bytes()
    assert cli("replay a.h5 --plugin droop.py --add droop --add proximal_admm")[0] == 0
    new = cosim.load("a+droop+proximal_admm.h5")
    assert new.controllers == ("admm", "areas", "droop", "proximal_admm")
    assert datasets(new.path, "runs/proximal_admm") == datasets(stored, "runs/admm")
    assert cli("replay a.h5 --add none -o a.h5 --force")[0] == 2
    assert stored.read_bytes() == before


def test_a_trace_never_imports_what_it_names(cli, stored, folder, monkeypatch):
    (folder / "trap.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(folder)
    for name in ("trap", "trap.py", "trap:Trap"):
        with h5py.File(stored, "r+") as file:
            file["scenario"][()] = SCENARIO.replace("multi_area_admm", name)
        code, _, error = cli("replay a.h5")
        assert code == 2 and repr(name) in error and "--plugin" in error
    assert "trap" not in sys.modules and not (folder / "sprung").exists()


def test_a_changed_plug_in_is_pointed_out(cli, folder):
    (folder / "droop.py").write_text(DROOP)
    cli("run ieee37-steady --set time.duration=5s --plugin droop.py -c droop -o a.h5")
    (folder / "droop.py").write_text(DROOP.replace("1.0 - v", "1.01 - v"))
    code, _, error = cli("replay a.h5 --plugin droop.py")
    assert code == 1 and "droop plug-in has changed" in error and "12:00:00" in error


def test_a_failed_run_replays_to_the_same_failure(run):
    failing = probe(lambda self, obs: cosim.Setpoints(0, 1 / int(obs.time_s < 43_205)))
    with pytest.raises(cosim.RunError) as error:
        run([failing, "none"])
    with pytest.warns(UserWarning, match="fails in the replay where it failed before"):
        assert cosim.replay(error.value.path, plugins=[failing]).exact
