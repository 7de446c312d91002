import json
import os
import shutil
import signal
import subprocess
import tracemalloc

import h5py
import numpy as np
import pytest
from tools import COSIM, DROOP

import cosim
from cosim.experiment import experiment, workers
from cosim.trace import files, writer

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def test_the_layout_is_one_that_other_tools_read(run):
    trace = run(["admm", "multi_area_admm"], "40min", optimum__every="20min")
    assert trace.path.read_bytes()[8] == 0  # The earliest superblock.

    def check(name, item):
        if isinstance(item, h5py.Dataset):
            assert item.attrs["units"], name
            assert item.dtype.kind in "fi" or h5py.check_string_dtype(item.dtype), name
            assert item.compression in (None, "gzip"), name
            assert item.is_scale or all(len(dimension) == 1 for dimension in item.dims), name

    with h5py.File(trace.path) as file:
        file.visititems(check)
        assert file.attrs["format_version"] == 1 and file.attrs["status"] == "complete"
        assert "controller proximal_admm" in json.loads(file.attrs["plugin_versions"])
        assert file["runs/admm"].attrs["status"] == "complete"
        assert file["runs/admm/voltage_pu"].shape == (2400, 36)
        assert file["runs/admm/node_v_max_pu"][()] == pytest.approx(
            file["runs/admm/voltage_pu"][()].max(0)
        )
        assert file["time_s"][[0, -1]].tolist() == [43_200, 45_599]
        assert np.isnan(file["inputs/head_setpoint_kw"][()]).all()


def test_load_chooses_by_controller_node_and_window(run):
    trace = run()
    part = trace.read("voltage_pu", "admm", node=["741", "701"], start="12:00:10", end=43_213)
    with h5py.File(trace.path) as file:
        whole = file["runs/admm/voltage_pu"][()]
        assert trace.read("cost", "admm").values.shape == (60,)  # It may be open twice.
    assert np.array_equal(part, whole[10:13][:, [trace.nodes.index(n) for n in ("741", "701")]])
    assert part.time_s.tolist() == [43_210, 43_211, 43_212]
    assert part.columns == ("741", "701") and part.units == "pu"
    assert trace.read("voltage_pu", "admm", node=np.int64(741)).columns == ("741",)
    assert len(cosim.compare([trace, trace.path])) == 6
    assert trace.read("cost", "admm", start="13:00").values.shape == (0,)
    for arguments, mend in [
        (("voltage", "admm"), "'voltage_pu'"),
        (("cost", "adm"), "'admm'"),
        (("cost",), "none, admm, smoothing"),
    ]:
        with pytest.raises(cosim.InputError, match=mend):
            trace.read(*arguments)


def test_labels_stay_text(cli, folder):
    labels = ["[bold]x", "=1+1", "Größe $a$", "a.b"]
    tables = "".join(f'[controllers."{label}"]\nplugin = "none"\n' for label in labels)
    (folder / "s.toml").write_text(f'[time]\nduration = "2s"\n{tables}', "utf-8")
    out = cli("run s.toml -o a.h5")[1]
    assert all(label in out for label in labels)
    assert [row["controller"] for row in json.loads(cli("compare a.h5 --json")[1])] == labels
    assert ",'=1+1," in cli("compare a.h5 --csv")[1]


def test_compare_says_when_inputs_differ(cli, run):
    day = {"scenario": "ieee37-day", "time__start": "12:00"}
    run(["admm"], **day), run(["smoothing"], **day), run(["admm"], seed=2, **day)
    code, out, error = cli("compare run0.h5 run1.h5")
    assert code == 0 and "Warning" not in error and "run1.h5" in out
    assert "differ, in: seed, sun, load" in cli("compare run0.h5 run2.h5")[2]
    run(["admm"], feeder__slack_pu=1.0, network__loss=0.1, **day)
    assert "differ, in: network, feeder" in cli("compare run0.h5 run3.h5")[2]


def test_what_is_no_trace_gets_a_one_line_error(cli, run, folder):
    whole = run().path
    (folder / "text.h5").write_text("hello")
    (folder / "empty.h5").touch()
    (folder / "cut.h5").write_bytes(whole.read_bytes()[:50_000])
    h5py.File("other.h5", "w").close()
    with h5py.File(shutil.copy(whole, "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    with h5py.File(shutil.copy(whole, "gutted.h5"), "r+") as file:
        del file["runs"]
    reasons = {"text": "not a cosim", "empty": "not a cosim", "other": "not a cosim"}
    reasons |= {"cut": "cut short", "gutted": "damaged", "newer": "Upgrade", "gone": "no file"}
    for name, reason in reasons.items():
        for command in ("compare", "replay", "report", "export"):
            code, _, error = cli(f"{command} {name}.h5")
            assert code == 2 and reason in error and error.count("\n") == 1


def test_an_existing_file_is_replaced_only_with_force(cli, run):
    before = run().path.read_bytes()
    code, _, error = cli("run ieee37-steady -o run0.h5")
    assert code == 2 and "--force" in error and cosim.load("run0.h5").path.read_bytes() == before
    assert cli("run ieee37-steady -c none --set time.duration=1s -o run0.h5 --force")[0] == 0
    assert cosim.load("run0.h5").controllers == ("none",)


def test_nothing_but_failures_never_replaces_a_result(cli, folder, earlier):
    (folder / "bad.py").write_text(DROOP.replace("obs.voltage_pu", "obs.typo"))
    code, _, error = cli("run ieee37-steady --plugin bad.py -c droop -o run0.h5 --force")
    assert code == 1 and "run0.unfinished.h5" in error
    assert earlier.path.read_bytes() == earlier.before


def check_unfinished(cli, earlier, status):
    assert earlier.path.read_bytes() == earlier.before
    trace = cosim.load("run0.unfinished.h5")
    assert trace.status == status and trace.metrics()[0]["status"] == status
    rows = trace.read("voltage_pu", trace.controllers[0]).values
    assert len(rows) > 1000 and np.isfinite(rows).all()
    assert "unfinished" in cli("compare run0.unfinished.h5")[2]
    return trace


@pytest.fixture
def earlier(run):
    trace = run()
    trace.before = trace.path.read_bytes()
    return trace


@posix
@pytest.mark.parametrize(
    ("number", "status", "jobs"),
    [("SIGINT", "interrupted", 1), ("SIGTERM", "interrupted", 2), ("SIGKILL", "running", 2)],
)
def test_a_signal_harms_nothing(cli, folder, earlier, number, status, jobs):
    send = "        if obs.time_s == 48_000 and not os.path.exists('calm'):\n"
    send += "            time.sleep(0.3)\n"  # Past the milliseconds in which a block is stored.
    send += f"            os.kill(PARENT, signal.{number})\n        v = obs"
    text = "import os, signal, time\nPARENT = os.getpid()\n" + DROOP.replace(
        "        v = obs", send
    )
    (folder / "droop.py").write_text(text)
    line = "run ieee37-steady --set time.duration=5h --plugin droop.py -c droop -c none -o run0.h5"
    done = subprocess.run(
        [*COSIM, *line.split(), "--force", f"--jobs={jobs}"],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "Traceback" not in done.stderr
    if number != "SIGKILL":
        assert done.returncode == 130 and "run0.unfinished.h5" in done.stderr
    check_unfinished(cli, earlier, status)
    (folder / "calm").touch()
    assert cli("replay run0.unfinished.h5 --plugin droop.py")[0] == 0


@posix
def test_a_file_that_cannot_grow_harms_nothing(cli, earlier):
    import resource

    done = subprocess.run(
        [*COSIM, "run", "ieee37-day", "-c", "admm", "-o", "run0.h5", "--force"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8_000_000, 8_000_000)),
    )
    assert done.returncode == 1 and "run0.unfinished.h5" in done.stderr
    assert "Traceback" not in done.stderr
    check_unfinished(cli, earlier, "interrupted")


def test_a_disk_that_fills_harms_nothing(cli, folder, earlier, monkeypatch):
    usage = shutil.disk_usage(folder)

    def filling(path):
        full = any(file.stat().st_size > 1e6 for file in folder.glob("*.unfinished.h5"))
        return usage._replace(free=0) if full else usage

    monkeypatch.setattr(files.shutil, "disk_usage", filling)
    code, _, error = cli("run ieee37-day -o run0.h5 --force")
    assert code == 1 and "No space left" in error
    check_unfinished(cli, earlier, "interrupted")
    code, _, error = cli("run ieee37-day -o run0.h5 --force")
    assert code == 2 and "record.every" in error  # Now it is refused before it starts.


def test_a_slow_run_is_flushed_in_small_blocks(folder, monkeypatch):
    monkeypatch.setattr(workers, "BLOCK_S", 0.0)
    flushed = []

    def look(done, total):
        flushed.append(len(cosim.load("a.unfinished.h5").read("cost").values))

    cosim.run({"time": {"duration": "35s"}}, "a.h5", controllers="none", progress=look)
    assert flushed == [32, 33, 34, 35]


def test_an_unfinished_file_is_not_overwritten_by_the_next_run(run, folder):
    (folder / "run0.unfinished.h5").write_text("earlier rows")
    run()
    assert (folder / "run0.unfinished.h5").read_text() == "earlier rows"


def test_memory_does_not_grow_with_duration(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 256)
    run(["admm"], "10min")
    peaks = []
    for duration in ("20min", "200min"):
        tracemalloc.start()
        run(["admm"], duration, jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_file_is_sound_while_the_next_rows_are_compressed(run, folder, monkeypatch):
    """A copy stands for what a kill would leave."""
    write, lengths = writer.Growing.write, set()

    def write_and_look(self, first, values):
        write(self, first, values)
        if first and values.ndim > 1:
            shutil.copy(folder / "run0.unfinished.h5", folder / "copy.h5")
            lengths.add(len(cosim.load("copy.h5").read("voltage_pu").values))

    monkeypatch.setattr(writer.Growing, "write", write_and_look)
    run(["admm"], "2min", jobs=1)
    assert lengths == {32}
