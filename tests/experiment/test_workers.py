"""Runs in worker processes: the same results, and nothing lost on the way."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from tools import COSIM, datasets, probe

import cosim
from cosim import process
from cosim.experiment import experiment, workers
from cosim.kernel import diagnostics

WITNESS = """
import os, signal, time, warnings
import numpy as np
import cosim
import witness_gains

CALLER = os.getpid()

@cosim.compiled
def rule(v):
    return witness_gains.GAIN * (1 - v)

class Witness(cosim.Controller):
    class Options(cosim.Options):
        name: str = "plain"

    def setup(self):
        self.note("setup")
        warnings.warn("in set-up")

    def step(self, obs):
        row = obs.time_s - 43_200
        if row in (3, 50):
            warnings.warn(f"at row {row:.0f}", RuntimeWarning)
        if row >= 40:
            self.record("wide", np.arange(5.0) + row)
        if row == 55 and self.options.name == "failing":
            raise KeyError("late")
        if row == 55 and self.options.name == "hanging":
            os.kill(CALLER, signal.SIGINT)
            time.sleep(100)
        if row == 55 and self.options.name == "wider":
            self.record("wider", np.ones(900_000))
        return cosim.Setpoints(obs.p_available_kw, rule(obs.voltage_pu[self.context.der_nodes]))

    def close(self):
        self.note("close")

    def note(self, event):
        with open(f"{self.options.name}.log", "a") as log:
            print(event, "here" if os.getpid() == CALLER else "there", file=log)

class Outward(Witness):
    replays_from_commands = True

@cosim.hookimpl
def cosim_controllers():
    return {"witness": Witness, "outward": Outward}
"""
MOVED = ["setup here", "setup there", "close here", "close there"]


@pytest.fixture
def witness(folder):
    (folder / "witness.py").write_text(WITNESS)
    (folder / "witness_gains.py").write_text("GAIN = 100.0")


def log(name):
    return Path(f"{name}.log").read_text().splitlines()


def test_a_worker_gives_the_same_trace_and_warnings_and_closes_all(witness, monkeypatch):
    monkeypatch.delattr(os, "fork", raising=False)
    monkeypatch.setattr(process, "CLOSING_S", 60)
    controllers = {name: {"plugin": "witness", "name": name} for name in ("a", "failing", "wider")}
    controllers["outward"] = {"plugin": "outward", "name": "outward"}

    def run(jobs):
        for name in controllers:
            Path(f"{name}.log").unlink(missing_ok=True)
        with warnings.catch_warnings(record=True) as caught, pytest.raises(cosim.RunError) as error:
            warnings.simplefilter("always")
            short = {"time.duration": "1min"}
            keywords = {"controllers": controllers, "overrides": short, "jobs": jobs}
            cosim.run("ieee37-steady", f"{jobs}.h5", plugins="witness.py", **keywords)
        assert "KeyError: 'late'" in str(error.value) and 'witness.py", line' in str(error.value)
        assert not [w.message for w in caught if "stays" in str(w.message)]
        told = [w for w in caught if w.filename.endswith("witness.py")]
        return datasets(f"{jobs}.h5"), sorted((str(w.message), w.category.__name__) for w in told)

    alone = run(1)
    assert len(alone[1]) == 3 * len(controllers)
    assert run(2) == alone
    assert log("a") == log("failing") == log("wider") == MOVED
    assert log("outward") == ["setup here", "close here"]


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_closes_a_plug_in_that_is_busy_in_a_worker(witness):
    Path("witness.py").write_text(WITNESS.replace("@cosim.compiled", ""))
    line = "run ieee37-steady --plugin witness.py -c witness --set controllers.witness.name=hanging"
    done = subprocess.run(
        [*COSIM, *line.split(), "--jobs=2"],
        capture_output=True,
        text=True,
        timeout=90,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert done.returncode == 130 and "Traceback" not in done.stderr
    assert log("hanging") == MOVED


def test_an_unguarded_script_moves_its_module_as_it_has_set_it(folder):
    (folder / "own.py").write_text(
        "import os, cosim\nSHARE = 1.0\nclass Share(cosim.Controller):\n"
        "    def step(self, obs):\n        self.record('pid', os.getpid())\n"
        "        return cosim.Setpoints(100 * (SHARE if obs.time_s > 43_250 else 1), 0)\n"
    )
    (folder / "script.py").write_text(
        "import cosim, own\nown.SHARE = 0.25\n"
        "trace = cosim.run('ieee37-steady', controllers=[own.Share], jobs=2)\n"
        "print(len(set(trace.read('pid').values)), trace.read('command_p_kw').values[-1, 0])\n"
    )
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.stdout == "2 25.0\n", done.stderr


def test_a_run_that_cannot_be_repeated_elsewhere_stays(run):
    lock = threading.Lock()
    locked = probe(lambda self, obs: cosim.Setpoints(float(lock.locked()), 0))
    unseeded = probe(lambda self, obs: cosim.Setpoints(np.random.default_rng().random(), 0))
    unseeded.__name__ = "Unseeded"
    with pytest.warns(UserWarning, match="stays in this process") as caught:
        trace = run({"locked": locked, "unseeded": unseeded}, jobs=2)
    assert trace.status == "complete" and len(locked.seen) == len(unseeded.seen) == 60
    assert "cannot be sent" in str(caught[0].message) and "gave another" in str(caught[1].message)


def test_workers_start_only_when_they_pay():
    def sizes(costs_s, own_s=1.0, cores=2):
        costs_s = dict(zip("abcd", costs_s, strict=False))
        return sorted(map(len, workers.share(costs_s, own_s, 0.0, cores, 2 * cores)))

    assert sizes([1, 1]) == sizes([100]) == sizes([100, 100], cores=1) == []
    assert sizes([100, 100], own_s=0) == [1]
    assert sizes([100, 100, 100, 100], cores=8) == [1, 1, 1, 1]
    assert sizes([100], own_s=50) == [1]


@pytest.mark.parametrize("seed", range(4))
def test_spooled_diagnostics_equal_those_held_in_memory(run, monkeypatch, seed):
    random = np.random.default_rng(seed)
    firsts, widths = random.integers(0, 80, 5), random.integers(1, 40, 5)

    def answer(self, obs):
        row = int(obs.time_s - 43_200)
        for number, (first, width) in enumerate(zip(firsts, widths, strict=True)):
            if row >= first and row % (number + 1) == 0:
                self.record(f"d{number}", np.arange(width) + row if number else float(row))
        return cosim.Setpoints(0, 0)

    controllers = {"wide": {"plugin": probe(answer), "period": f"{1 + seed}s"}}
    every = {"record__every": f"{1 + seed % 3}s"}
    whole = run(controllers, "100s", **every)
    monkeypatch.setattr(diagnostics, "WINDOW_VALUES", 100)
    assert datasets(run(controllers, "100s", **every).path) == datasets(whole.path)


def test_memory_follows_neither_a_wide_diagnostic_nor_many_runs(run, monkeypatch):
    def peak_mb(*arguments):
        tracemalloc.start()
        run(*arguments, jobs=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    class Late(cosim.Controller):
        def step(self, obs):
            if obs.time_s > 43_250:
                self.record("wide", np.zeros(5_000))
            return cosim.Setpoints(0, 0)

    run([Late], "2s")
    monkeypatch.setattr(diagnostics, "WINDOW_VALUES", 50_000)
    assert peak_mb([Late], "10min") < 10  # All its rows would take 22 MB.
    monkeypatch.setattr(experiment, "BLOCK_VALUES", 15_000)
    few, many = (peak_mb({f"c{n}": "none" for n in range(count)}, "100s") for count in (4, 12))
    assert many < 2.2 * few
