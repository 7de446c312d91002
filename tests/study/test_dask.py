import json
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from test_sweep import stamps, traces, until, write_project

import cosim
from cosim.study.workers import cluster

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore:this droop is a toy")


@pytest.fixture
def dask(tmp_path):
    """Starts `dask` commands on the loopback address, each in a working folder of its own."""
    started = []

    def start(*arguments):
        (folder := tmp_path / f"machine{len(started)}").mkdir()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local]
        with open(folder / "log", "w") as log:
            started.append(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_a_cluster_gives_the_same_traces_and_a_killed_worker_costs_one_case(
    tmp_path, dask, monkeypatch
):
    (home := tmp_path / "home").mkdir()
    write_project(home)
    flag, card = tmp_path / "flag", tmp_path / "scheduler.json"
    dask("scheduler", "--port", "0", "--scheduler-file", str(card))
    address = json.loads(until(lambda: card.exists() and card.read_text()))["address"]
    troubles = ["a", f"wait {flag}", "b", "c", "d"]

    def sweep(name, **where):
        vary, plugin = {"controllers.droop.trouble": troubles}, home / "droop.py"
        return cosim.sweep(home / "case.toml", tmp_path / name, vary=vary, plugins=plugin, **where)

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "PATIENCE_S", 1)
        with pytest.raises(cosim.InputError, match="has had no workers"):
            sweep("dask", scheduler=address)
    assert not (tmp_path / "dask").exists()

    options = ["--no-nanny", "--nthreads", "1", "--local-directory", "scratch"]
    workers = {worker.pid: worker for worker in (dask("worker", address, *options) for _ in "ab")}
    sweep("one", jobs=1)
    sweep("two", jobs=2)
    with distributed.Client(address) as client:
        client.wait_for_workers(2, timeout=120)

    def hide_the_files(done, total):
        """From before the first case, the workers can have only what they are sent."""
        if home.exists():
            shutil.rmtree(home)

    flag.touch()
    with ThreadPoolExecutor(1) as thread:
        killed = thread.submit(lambda: workers[int(until(flag.read_text))].kill())
        with pytest.raises(cosim.RunError, match=r"1 of 5 cases failed.\n.*wait .* was lost"):
            sweep("dask", scheduler=address, progress=hide_the_files)
        killed.result()
    before = stamps(tmp_path / "dask")
    assert len(traces(tmp_path / "dask")) == 4

    flag.unlink()
    home.mkdir()
    write_project(home)
    with pytest.warns(UserWarning, match="this droop is a toy"):
        sweep("dask", scheduler=address)
    after = stamps(tmp_path / "dask")
    assert all(after[name] == before[name] for name in before if name.endswith(".h5"))
    assert len(traces(tmp_path / "dask")) == 5
    assert traces(tmp_path / "dask") == traces(tmp_path / "one") == traces(tmp_path / "two")
    survivor = next(n for n, worker in enumerate(workers.values(), 1) if worker.poll() is None)
    assert not list(Path(tmp_path, f"machine{survivor}").rglob("cosim-*"))


def test_a_scheduler_that_does_not_answer_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_S", 0.5)
    short = {"time.duration": "10s"}
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(cosim.InputError, match="no Dask scheduler answers"):
            cosim.sweep("ieee37-day", tmp_path / "out", overrides=short, scheduler=address)
