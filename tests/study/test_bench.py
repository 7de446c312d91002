import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats

import cosim
from cosim.analysis.studies.figures import task_figure
from cosim.analysis.studies.ranking import ranking_table, summary
from cosim.analysis.studies.results import Bench
from cosim.analysis.style import looks
from cosim.study import bench, suite
from cosim.study.job import execute
from cosim.study.workers.local import LocalPool

MINE = """
import warnings
from pathlib import Path

import cosim


class Mine(cosim.Controller):
    class Options(cosim.Options):
        kvar: float = 0.0

    def setup(self):
        self.share = float(Path("share.txt").read_text())

    def step(self, obs):
        if self.share > 1 and obs.time_s > self.share:
            raise ValueError("too late")
        if self.share == 0:
            warnings.warn(f"all is curtailed at {obs.voltage_pu.max():.6f} pu")
        return cosim.Setpoints(self.share * obs.p_available_kw, self.options.kvar)


@cosim.hookimpl
def cosim_controllers():
    return {"mine": Mine}
"""
BATCHED = """
import cosim


class Mine(cosim.Controller):
    batched = True

    def step(self, obs):
        voltage = obs.voltage_pu
        return cosim.Setpoints(obs.p_available_kw, (1 - HIGHEST) * self.context.rating_kva)


@cosim.hookimpl
def cosim_controllers():
    return {"mine": Mine}
"""
LINE = "bench --plugin mine.py -c mine -c none --task switching --seeds 3 --jobs 1 -o out"


@pytest.fixture
def ran(folder, monkeypatch):
    """Shortens the tasks, and runs them in this process. Lists the controller of each batch."""
    Path("mine.py").write_text(MINE)
    Path("share.txt").write_text("0.5")
    for task in suite.TASKS:
        text = suite.task_file(task).read_text().replace('at = "12:07"', 'at = "12:00:10"')
        text = text.replace('"17min"', '"20s"').replace('"2min"', '"5s"')
        Path(f"bench1-{task}.toml").write_text(text)
    monkeypatch.setattr(suite, "task_file", lambda task: folder / f"bench1-{task}.toml")
    labels, answers = [], {}

    def submit(pool, worker, job):
        answers[worker] = execute(job, pool._scratch)
        labels.extend(row["controller"] for row in next(iter(answers[worker].values())).rows)

    monkeypatch.setattr(LocalPool, "submit", submit)
    monkeypatch.setattr(LocalPool, "done", lambda pool, busy, timeout_s: busy)
    monkeypatch.setattr(LocalPool, "collect", lambda pool, worker, names: answers[worker])
    return labels


@pytest.fixture
def rows(cli, ran, monkeypatch):
    """The JSON of a line, by controller. No report is drawn."""
    monkeypatch.setattr(bench, "write_report", lambda folder: folder)

    def rows(line):
        ran.clear()
        code, out, error = cli(f"{line} --json")
        assert code == 0, error
        return {row["controller"]: row for row in json.loads(out)}

    return rows


def test_the_rows_are_those_of_plain_runs_on_the_benchs_seeds(rows):
    found = rows(LINE)
    traces = [
        cosim.run(
            "bench1-switching.toml",
            f"{seed}.h5",
            controllers=["mine", "none"],
            plugins=["mine.py"],
            overrides={"seed": seed},
            optimum=True,
            jobs=1,
        )
        for seed in (1_000_001, 1_000_002, 1_000_003)
    ]
    mine, none = np.array([[row["violation_pu_s"] for row in t.metrics()] for t in traces]).T
    assert found["mine"]["task"] == "switching"
    assert found["mine"]["head_rms_error_kw"] is None
    assert found["mine"]["violation_pu_s"] == pytest.approx(mine.mean())
    assert found["none"]["violation_pu_s"] == pytest.approx(none.mean())
    optimum = []
    for trace in traces:
        with h5py.File(trace.path) as file:
            optimum.append(file["optimum/cost"][file["optimum_time_s"][:] >= 43_205].mean())
    assert found["mine"]["optimum_cost"] == pytest.approx(np.mean(optimum)) != 0
    first, *_ = csv.DictReader(Path("out/differences.csv").read_text("utf-8-sig").splitlines())
    assert (first["first"], first["second"]) == ("none", "mine")
    expected = stats.ttest_rel(none, mine).confidence_interval()
    assert (float(first["low"]), float(first["high"])) == pytest.approx(tuple(expected))


def test_built_in_rows_are_kept_until_the_task_or_cosim_changes(rows, ran, monkeypatch):
    line = LINE.replace("--seeds 3", "--seeds 1")
    before = rows(line)
    assert ran == ["none", "mine", "none"]  # The first is the optimum's.
    rows(line.replace("switching", "noise"))
    Path("share.txt").write_text("0.25")  # No digest covers this file.
    after = rows(line)
    assert ran == ["mine"]
    assert after["none"] == before["none"]
    assert after["mine"]["mean_cost"] > before["mine"]["mean_cost"]

    task = Path("bench1-switching.toml")
    task.write_text(task.read_text().replace("[limits]", "[limits]\nv_max_pu = 1.04"))
    assert rows(line)["none"]["violation_pu_s"] > before["none"]["violation_pu_s"]
    for name, changed in (
        ("version", lambda package: "99"),
        ("file_digest", lambda path: path.name == "loop.py"),
    ):
        monkeypatch.setattr(bench, name, changed)
        rows(line)
        assert ran == ["none", "mine", "none"]


def test_the_table_and_the_report_mark_what_is_not_like_for_like(cli, ran):
    line = LINE.replace("switching", "head-power") + " --set controllers.mine.kvar=-5"
    code, out, _ = cli(line)
    assert code == 0
    assert max(map(len, out.splitlines())) <= 120
    page = Path("out/report.html").read_text("utf-8")
    for text in (" ".join(out.split()), page):
        for part in ("mine [D]", "none [LD]", "mine has kvar=-5.0", "3 seeds", "kW"):
            assert part in text
        assert "On how many tasks mine is" in text
    assert "Head" in out.split()
    assert "error kW" in page


@pytest.mark.parametrize("highest", ["voltage.max()", "voltage[0].max()"])
def test_a_controller_that_mixes_its_cases_gets_no_rows(cli, ran, highest):
    Path("mine.py").write_text(BATCHED.replace("HIGHEST", highest))
    code, out, error = cli(f"{LINE} --json")
    assert code == 1 and not out
    assert "'mine' seems to mix the cases" in error and "axis=1" in error
    assert not Path("out/means.csv").exists()


def test_a_controller_that_keeps_its_cases_apart_passes_despite_rounding(rows, ran):
    highest = "voltage.max(axis=1, keepdims=True) - 1e-15 * len(voltage)"
    Path("mine.py").write_text(BATCHED.replace("HIGHEST", highest))
    for _ in range(2):
        assert rows(LINE)["mine"]["seeds"] == 3
        assert ran.count("mine") == 3  # The batch, and two of its seeds alone.


def test_a_files_controllers_run_unless_others_are_named(cli, rows, monkeypatch):
    monkeypatch.setattr(suite, "BUILT_IN", ("none",))
    line = "bench --plugin mine.py --task clouds --seeds 1 --jobs 1"
    assert list(rows(line)) == ["mine", "none"]
    assert "Warning" not in cli(line)[2]
    error = cli(f"{line} -c none")[2]
    assert "Add -c mine" in error and "scenario" not in error


def test_a_report_that_changes_is_kept(cli, ran):
    cli(LINE)
    first = Path("out/report.html").read_bytes()
    cli(LINE)
    assert not Path("out/earlier").exists()
    cli(LINE.replace("--seeds 3", "--seeds 1"))
    assert Path("out/earlier/report-1.html").read_bytes() == first
    assert Path("out/report.html").read_bytes() != first


def mean(task, controller, violation, cost, **others):
    row = {"task": task, "controller": controller, "seeds": 2, "failed": 0, "optimum_cost": 1.0}
    row |= dict.fromkeys(["local", "in_areas", "leaves_devices_alone", "options"])
    return row | {"violation_pu_s": violation, "mean_cost": cost} | others


def test_one_table_ranks_each_task_by_what_it_is_about():
    both = ["violation_pu_s", "mean_cost"]
    judged = {"v": both, "o": [*both, "overload_pu_s"], "h": [*both, "head_rms_error_kw"]}
    means = [
        mean("v", "c", 0, 1, seeds=1, failed=1),
        mean("v", "a", 9, 0.2),
        mean("v", "b", 1, 1.5),
        mean("o", "a", 0, 1, overload_pu_s=5),
        mean("o", "b", 1, 1, overload_pu_s=1),
        mean("h", "a", 0, 1, head_rms_error_kw=3),
        mean("h", "b", 7, 1, head_rms_error_kw=2),
    ]
    table = ranking_table(Bench(Path(), "", [], means, "a", judged, dict.fromkeys(judged, ""), []))
    assert [row[0].strip() for row in table.rows if row[0]] == [
        *("v", "1 b", "2 a", "3 c", "failed on 1 of 2 seeds"),
        *("o", "1 b", "2 a", "h", "1 b", "2 a"),
    ]
    column = table.headings.index("Over optimum")
    assert [row[column] for row in table.rows[1:4]] == ["+50.0%", "(below)", ""]
    assert [row[-1] for row in table.rows if row[0] in judged] == ["", "pu·s", "kW"]


def test_the_summary_counts_significant_differences_on_all_seeds():
    gaps = [(1, True, 0), (2, True, 0), (-1, True, 0), (5, False, 0), (5, True, 1)]
    differences = [
        {"first": "b", "metric": "violation_pu_s", "p_value": 0.01}
        | {"mean": gap, "significant": significant, "failed": failed}
        for gap, significant, failed in gaps
    ]
    title, line = summary(Bench(Path(), "", differences, [], "a", {}, {}, []))
    assert "a is significantly better/worse" in title
    assert line.split() == ["than", "b", "violation", "2/1", "of", "5"]


def test_a_figure_starts_at_zero_and_has_no_panel_of_zeros():
    rows = [mean("t", "a", 0, 1, overload_pu_s=32), mean("t", "b", 0, 2, overload_pu_s=40)]
    metrics = ["violation_pu_s", "mean_cost", "overload_pu_s"]
    (axes,) = task_figure(rows, metrics, looks("ab")).axes
    assert axes.get_ylabel() == "Overload pu·s"
    assert -4 < axes.get_ylim()[0] <= 0


def test_a_failure_is_shown_beside_the_other_rows(cli, ran):
    Path("share.txt").write_text("43205")
    code, out, error = cli(LINE.replace("switching", "head-power").replace("seeds 3", "seeds 1"))
    assert code == 1 and "too late" in error
    assert "failed on 1 of 1 seeds" in out and "none [LD]" in out
    assert Path("out/report.html").is_file()


def test_a_warning_is_given_once_whatever_its_numbers(cli, ran, monkeypatch):
    monkeypatch.setattr(bench, "write_report", lambda folder: folder)
    Path("share.txt").write_text("0")
    code, _, error = cli(LINE)
    assert code == 0 and "Reused" not in error
    assert error.count("Warning") == error.count("bench1-switching: all is curtailed at") == 1
    assert "Reused 6 of 9 cases" in cli(LINE)[2]


def test_a_built_in_controller_warns_only_if_the_user_has_changed_it(cli, ran, monkeypatch):
    monkeypatch.setattr(bench, "write_report", lambda folder: folder)
    task = Path("bench1-clouds.toml")
    task.write_text(task.read_text() + "[limits]\nv_max_pu = 0.96\n")
    line = "bench -c proximal_admm --task clouds --seeds 1 --jobs 1"
    assert "Warning" not in cli(line)[2]
    assert "out of reach" in cli(f"{line} --set controllers.proximal_admm.gain=4")[2]


def test_the_help_names_every_task(cli):
    words = cli("bench --help")[1].replace(",", " ").replace(".", " ").split()
    assert set(suite.TASKS) <= set(words)


def test_the_built_in_controllers_are_added_unless_one_is_named():
    assert bench._with_built_ins(["mine"]) == ["mine", *suite.BUILT_IN]
    assert bench._with_built_ins([]) == list(suite.BUILT_IN)
    assert bench._with_built_ins(["mine", "admm"]) == ["mine", "admm"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--task cloud", "clouds"),
        ("--set network.loss=0", "cosim sweep bench1-clouds"),
        ("-c mine", "neither a controller's label nor a plug-in"),
        ("--seeds 5000", "the limit is 10,000"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, flags, message):
    code, _, error = cli(f"bench {flags}")
    assert code == 2 and message in error
    assert not Path("results").exists()


def test_a_plug_in_cannot_change_a_task(cli):
    Path("other.py").write_text(
        "import cosim\n"
        "class Street(cosim.FeederReader):\n"
        "    def read(self): ...\n"
        "@cosim.hookimpl\n"
        "def cosim_feeder_readers(): return {'street': Street}\n"
    )
    code, _, error = cli("bench --plugin other.py --task street-noon")
    assert code == 2 and "would change the task street-noon" in error
