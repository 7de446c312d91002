"""Studies on a bare container, and between a Windows client and Linux workers."""

import os
import pickle
import subprocess
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest
from test_sweep import COMMAND, until, write_project
from tools import COSIM

import cosim
from cosim.scenario.checked import load_scenario
from cosim.study import cases, paths
from cosim.study.folder import StudyFolder
from cosim.study.workers import cluster

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="stands for the side that is not Windows"),
    pytest.mark.filterwarnings("ignore:this droop is a toy"),
]


def test_a_windows_client_can_use_linux_workers(folder, monkeypatch):
    (home := folder / "home").mkdir()
    write_project(home)
    scenario = load_scenario(home / "case.toml", plugins=home / "droop.py")
    expected = cosim.run(home / "case.toml", plugins=home / "droop.py").metrics()
    (case,) = cases.Planner().setting(scenario).cases([3])

    def on_windows(path):
        return PureWindowsPath("D:/My project", path.relative_to(home))

    for module in (cases, paths, cluster):
        monkeypatch.setattr(module, "pure", on_windows)
    job = case.setting.job([case], keep_trace=True)
    files = {on_windows(path): path.read_bytes() for path in case.setting.files}
    monkeypatch.undo()
    home.rename(folder / "out of reach")

    place = cluster._unpack(files, SimpleNamespace(local_directory=folder))
    result, trace = (own[case.name] for own in cluster._execute(job, place))
    assert b"PosixPath" not in pickle.dumps((job, files, place, result))
    assert result.rows == expected
    (folder / "sent.h5").write_bytes(trace)
    stored = cosim.load(folder / "sent.h5").scenario
    assert stored["profiles"]["solar"]["path"] == r"D:\My project\sun.csv"
    changed = replace(job, files=dict.fromkeys(job.files, ""))
    assert r"D:\My project\sun.csv changed" in cluster._execute(changed, place)[0][case.name].error


def test_each_drive_and_share_has_its_own_copies():
    names = ["C:/a/x.csv", "D:/a/x.csv", "//host/one/a/x.csv", "//host/two/a/x.csv"]
    copies = {paths.mirrored(PureWindowsPath(name), Path("/copies")) for name in names}
    assert len(copies) == 4 and all(copy.is_relative_to("/copies") for copy in copies)


@pytest.mark.slow
def test_a_sweep_needs_no_other_program_and_clears_what_a_killed_one_left(folder):
    write_project(folder)
    (flag := Path("flag")).touch()
    command = [*COSIM, *COMMAND, "--set", "controllers.droop.trouble=wait flag", "--jobs", "1"]
    bare = os.environ | {"PATH": str(folder / "nothing")}
    with subprocess.Popen(command, env=bare, stderr=subprocess.DEVNULL) as killed:
        try:
            worker = psutil.Process(int(until(flag.read_text)))
            StudyFolder(Path("out"), "sweep").begin([])
            assert list(folder.glob("out/unfinished-*")), "a study that is alive keeps its files"
        finally:
            killed.kill()
    until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    flag.unlink()
    Path("out/summary.unfinished.csv").touch()
    subprocess.run(command, env=bare, check=True, timeout=120, capture_output=True)
    assert not list(folder.glob("out/**/*unfinished*"))
