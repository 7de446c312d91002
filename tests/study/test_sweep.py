import csv
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import psutil
import pytest

import cosim
from cosim.cli import main
from cosim.cli.study import _split_values
from cosim.scenario.checked import load_scenario
from cosim.study.cases import Planner

SCENARIO = """
seed = 3
time = {start = "12:00", duration = "30s"}
sensors.voltage_noise_pu = 1e-3
profiles.solar = {plugin = "csv", path = "sun.csv", start = "12:00", step = "1min"}
controllers.none.plugin = "none"
controllers.droop.plugin = "droop"
"""
PLUGIN = """
import os, pathlib, time, warnings
import cosim
from droop_rule import SLOPE

class Droop(cosim.Controller):
    class Options(cosim.Options):
        gain: float = 1.0
        trouble: str = ""

    def step(self, obs):
        warnings.warn("this droop is a toy")
        # The trouble lasts while the file that it names exists.
        kind, _, file = self.options.trouble.partition(" ")
        while file and obs.time_s > 43210 and os.path.exists(file):
            pathlib.Path(file).write_text(str(os.getpid()))
            if kind == "die":
                os._exit(1)
            if kind == "raise":
                raise ValueError("out of order")
            time.sleep(0.2)
        v = obs.voltage_pu[self.context.der_nodes]
        return cosim.Setpoints(obs.p_available_kw, self.options.gain * SLOPE * (1 - v))

@cosim.hookimpl
def cosim_controllers():
    return {"droop": Droop}
"""
COMMAND = ["sweep", "case.toml", "--plugin", "droop.py", "-o", "out"]
pytestmark = pytest.mark.filterwarnings("ignore:this droop is a toy")


def write_project(folder, slope=300):
    (folder / "case.toml").write_text(SCENARIO)
    (folder / "sun.csv").write_text("0.9\n1.0\n")
    (folder / "droop.py").write_text(PLUGIN)
    (folder / "droop_rule.py").write_text(f"SLOPE = {slope}\n")
    for name in [n for n in sys.modules if n == "droop_rule" or n.startswith("cosim_plugin_")]:
        del sys.modules[name]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_project(tmp_path)
    return tmp_path


def contents(path):
    """Every attribute and every value of a trace."""
    found = {}

    def note(name, item):
        plain = (k for k in item.attrs if k not in ("DIMENSION_LIST", "REFERENCE_LIST"))
        found[name] = {key: repr(item.attrs[key]) for key in plain}
        if isinstance(item, h5py.Dataset):
            values = item[...]
            found[name][None] = values.tolist() if values.dtype == object else values.tobytes()

    with h5py.File(path) as file:
        note("/", file)
        file.visititems(note)
    return found


def traces(folder):
    return {path.name: contents(path) for path in Path(folder).glob("cases/*.h5")}


def stamps(folder="out"):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("cases/*")}


def summary(folder="out"):
    with open(f"{folder}/summary.csv", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def test_a_case_is_a_plain_run_and_is_not_run_twice(project, capsys):
    vary = {"controllers.droop.gain": [1, 2]}
    with pytest.warns(UserWarning) as told:
        one = cosim.sweep("case.toml", "out", vary=vary, seeds=2, plugins="droop.py", jobs=1)
    assert [str(warning.message) for warning in told] == ["this droop is a toy"]
    assert len(traces("out")) == 4

    last = one.runs[-1]
    assert (last["controllers.droop.gain"], last["seed"], last["controller"]) == (2, 4, "droop")
    overrides = {"controllers.droop.gain": 2}
    plain = cosim.run("case.toml", "plain.h5", overrides=overrides, seed=4, plugins="droop.py")
    assert contents(plain.path) == contents(one.folder / last["file"])
    assert float(summary()[-1]["violation_pu_s"]) == plain.metrics()[1]["violation_pu_s"]

    before = stamps()
    assert main([*COMMAND, "--vary", "controllers.droop.gain=1,2", "--seeds", "2"]) == 0
    out, error = capsys.readouterr()
    assert "none - droop" in out and "Reused 4 of 4 cases" in error
    assert stamps() == before
    page = cosim.report("out").read_text()
    assert page.count("<img") == 2
    assert one.differences[0]["verdict"] in page


def test_a_change_sets_earlier_results_aside_and_undoing_it_brings_them_back(project):
    first = cosim.sweep("case.toml", "out", plugins="droop.py")
    before, table = stamps(), summary()
    Path("sun.csv").write_text("0.5\n0.6\n")
    with pytest.warns(UserWarning, match="1 earlier case.* has changed"):
        second = cosim.sweep("case.toml", "out", plugins="droop.py", metrics_only=True)
    assert second.runs[0]["v_max_pu"] < first.runs[0]["v_max_pu"]
    assert not traces("out")
    assert {*before, "summary-1.csv"} <= set(os.listdir("out/earlier"))
    write_project(project)
    with pytest.warns(UserWarning, match="1 earlier case"):
        cosim.sweep("case.toml", "out", plugins="droop.py")
    assert (stamps(), summary()) == (before, table)


def test_a_case_is_known_by_contents_and_not_by_place(project):
    def digest(folder, **given):
        scenario = load_scenario(folder / "case.toml", plugins=[folder / "droop.py"], **given)
        return Planner().setting(scenario).digest

    first = digest(project)
    (moved := project / "moved").mkdir()
    write_project(moved)
    assert digest(moved) == first
    others = [digest(moved, overrides={"feeder.slack_pu": 1.01}), digest(moved, optimum=True)]
    write_project(moved, slope=3000)
    others.append(digest(moved))
    (moved / "droop.py").write_text(PLUGIN.replace("(1 - v)", "(1.01 - v)"))
    assert len({first, *others, digest(moved)}) == 5


def test_a_failure_or_a_death_costs_one_case_and_is_tried_again(project, capsys):
    Path("flag").touch()
    troubles = 'controllers.droop.trouble=die flag,raise flag,"../a,b"'
    command = [*COMMAND, "--vary", troubles, "--jobs", "1"]
    assert main(command) == 1
    error = capsys.readouterr().err
    assert "2 of 3 cases failed" in error and "worker died" in error and "out of order" in error
    rows = summary()
    assert [row["status"] == "complete" for row in rows] == [0, 0, 1, 0, 1, 1]
    assert rows[3]["violation_pu_s"] == ""
    assert "out of order" in cosim.report("out").read_text()
    good, before = Path(rows[5]["file"]).name, stamps()
    Path("flag").unlink()
    assert main(command) == 0
    assert stamps()[good] == before[good]
    assert len(traces("out")) == 3


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
@pytest.mark.slow
def test_ctrl_c_keeps_finished_cases_and_leaves_no_process(project):
    (flag := Path("flag")).touch()
    vary = ["--vary", "controllers.droop.trouble=fine,wait flag", "--jobs", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "cosim", *COMMAND, *vary],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            until(lambda: flag.read_text() and len(stamps()) == 2)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            os.killpg(process.pid, signal.SIGINT)
        error = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "1 of 2 cases are kept" in error and "Traceback" not in error

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert children and until(lambda: all(map(has_ended, children)))
    assert sorted(os.listdir("out")) == ["cases", "study.json"]
    with pytest.raises(cosim.InputError, match="has not ended"):
        cosim.report("out")


@pytest.mark.slow
def test_an_unguarded_script_with_a_class_of_its_own(project):
    script = """
import cosim
SHARE = 0.5
class Half(cosim.Controller):
    class Options(cosim.Options):
        q_kvar: float = 0.0
    def step(self, obs):
        return cosim.Setpoints(SHARE * obs.p_available_kw, self.options.q_kvar)
def sweep():
    calls, quiet = [], {"sensors.voltage_noise_pu": 0, "profiles.load.plugin": "constant"}
    quiet["profiles.load.value"] = 0.5
    result = cosim.sweep("case.toml", "out", controllers=[Half], seeds=2, overrides=quiet,
                         jobs=1, progress=lambda *done: calls.append(done))
    print(len(calls), round(result.means[0]["mean_cost"], 4))
sweep()
"""

    def run(text):
        Path("script.py").write_text(text)
        done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "nothing is random" in done.stderr
        return done.stdout.split()

    calls, cost = run(script)
    assert (calls, float(cost) > 0) == ("3", True)
    assert run(script + "SHARE = 1.0\nsweep()") == ["0", cost, "3", "0.0"]


def test_a_class_that_cannot_travel_is_refused(project):
    lock = threading.Lock()

    class Locked(cosim.Controller):
        def step(self, obs):
            with lock:
                return cosim.Setpoints(0, 0)

    with pytest.raises(cosim.PluginError, match="cannot be sent"):
        cosim.sweep("case.toml", "out", controllers=[Locked])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary network.loss=0,0.1,2", "with network.loss=2: "),
        ("--vary network.los=0,1", "Did you mean 'loss'"),
        ("--vary time.start=12:00,15:00", "with time.start=15:00: "),
        ("--vary network.delay=60s,1min", "same scenario as with network.delay=60s"),
        ("--vary network.loss=0,,1", "is empty"),
        ("--vary feeder.boundaries=[702,703", "is not TOML"),
        ("--vary network.loss=0 --vary network.loss=1", "twice"),
        ("--vary network.loss=0 --set network.loss=1", "both set and varied"),
        ("--vary seed=1,2 --seeds 2", "Keep one"),
        ("--vary seed=1,1", "all differ"),
        ("--vary seed=1,-1", "seed: "),
        ("--seeds 1000000000000", "the limit is 10,000"),
        ("--jobs 2 --scheduler tcp://127.0.0.1:1", "Keep one"),
        ("-o .", "holds other files"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(project, capsys, arguments, message):
    assert main([*COMMAND, *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_values_may_hold_commas():
    text = """1e-3, 2s,[1,[2,3]],{a = "x,]", b = 2},'p,q',12:00"""
    expected = [1e-3, "2s", [1, [2, 3]], {"a": "x,]", "b": 2}, "p,q", "12:00"]
    assert list(_split_values("key", text)) == expected
