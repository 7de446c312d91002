import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.analysis.studies.rows import front
from cosim.cli import main
from cosim.scenario.checked import load_scenario
from cosim.study.trials import default_ceiling, recommend, trials_of

HEAD = """
seed = 1
time = {start = "12:00", duration = "30s"}
sensors.voltage_noise_pu = 1e-3
profiles.solar = {plugin = "csv", path = "sun.csv", start = "12:00", step = "1min"}
"""
CONTROLLERS = """
controllers.none.plugin = "none"
controllers.admm = {plugin = "proximal_admm", gain = 3.0, beta = 0.4, period = "2s"}
controllers.smoothing.plugin = "double_smoothing"
"""
WINDOWS = {"hours": "12:00-12:01", "held_out_hours": "12:01-12:02"}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(HEAD + CONTROLLERS)
    Path("sun.csv").write_text("0.9\n1.0\n0.8\n")


def trials(ranges, budget):
    class Knobs(cosim.Controller):
        class Options(cosim.Options):
            gain: float = 1.0
            shift: float = 0.0
            taps: int = 2
            switch: bool = False
            lag: cosim.Duration = 5.0

        tuning = ranges

        def step(self, obs):
            return cosim.Setpoints(0, 0)

    choice = load_scenario({}, controllers=[Knobs]).controllers["knobs"]
    return trials_of(choice, budget)


def test_trials_cover_each_kind_of_range():
    ranges = {"gain": (0.01, 100), "shift": (-1, 3), "taps": (1, 4), "switch": (False, True)}
    ranges["lag"] = (1, 60)
    own, *drawn = trials(ranges, 101)
    assert own.values == {"gain": 1, "shift": 0, "taps": 2, "switch": False, "lag": "5s"}
    values = {name: [getattr(trial.choice.options, name) for trial in drawn] for name in ranges}
    assert np.quantile(np.log10(values["gain"]), [0, 0.5, 1]) == pytest.approx([-2, 0, 2], abs=0.2)
    assert np.quantile(values["shift"], [0, 0.5, 1]) == pytest.approx([-1, 1, 3], abs=0.2)
    assert {repr(trial.values["taps"]) for trial in drawn} == set("1234")
    assert set(values["switch"]) == {False, True}
    assert 1 <= min(values["lag"]) < max(values["lag"]) <= 60
    assert [t.values for t in trials(ranges, 5)[1:]] == [t.values for t in drawn[:4]]
    assert len(trials({"switch": (False, True)}, 10)) == 2


@pytest.mark.parametrize("ranges", [{"gian": (1, 2)}, {"gain": (2, 1)}, {"gain": 3}, ["gain"]])
def test_a_bad_declaration_names_the_plugin(ranges):
    with pytest.raises(cosim.PluginError, match="plug-in 'knobs': tuning"):
        trials(ranges, 3)


def test_the_rule_of_choice():
    points = [(2, 5), (1, 9), (3, 6), (4, 1), (2, 7), (0.5, 0.5)]
    rows = [
        {"trial": n, "mean_cost": cost, "violation_pu_s": violation, "failed": n == 5}
        for n, (cost, violation) in enumerate(points)
    ]
    assert [row["trial"] for row in front(rows)] == [1, 0, 3]
    assert [recommend(front(rows), top)["trial"] for top in (0.1, 1.5, 3.5, 4)] == [1, 1, 0, 3]
    assert default_ceiling(rows) == pytest.approx(2.1)


@pytest.mark.slow
def test_tuned_options_paste_and_owe_nothing_to_the_held_out_data(project, capsys):
    counts = {"budget": 4, "seeds": 2, "held_out_seeds": 2, "jobs": 1}
    result = cosim.tune("case.toml", "out", **counts, **WINDOWS)
    labels = [row["controller"] for row in result.trials]
    assert labels == ["none", *["admm"] * 4, *["smoothing"] * 4]
    assert result.trials[1]["options"]["gain"] == 3
    assert (result.options["admm"]["beta"], result.options["admm"]["period"]) == (0.4, "2s")

    flags = [f"--{key.replace('_', '-')}={value}" for key, value in (counts | WINDOWS).items()]
    assert main(["tune", "case.toml", "-o", "out", *flags]) == 0
    printed = capsys.readouterr().out
    printed = printed[printed.index("# To paste") :]
    assert tomllib.loads(printed) == tomllib.loads(Path("out/options.toml").read_text())
    Path("pasted.toml").write_text(HEAD + printed)
    window = {"time.start": "12:01", "time.duration": "1min"}
    pasted = cosim.run("pasted.toml", "pasted.h5", overrides=window, seed=4).metrics()
    shutil.copytree("out", "moved/out")
    shutil.move("sun.csv", "moved")
    whole = cosim.run("moved/out/tuned.toml", "whole.h5").metrics()
    best = [row for row in result.held_out if row["recommended"]]
    for row, first, second in zip(best, whole, pasted, strict=True):
        for metric in ("violation_pu_s", "mean_cost"):
            assert row[metric] == pytest.approx((first[metric] + second[metric]) / 2, rel=1e-12)

    Path("sun.csv").write_text("0.9\n1.0\n0.1\n")
    other = cosim.tune("case.toml", "other", **counts, **WINDOWS)
    assert other.options == result.options
    assert other.trials == result.trials and other.held_out != result.held_out
    page = cosim.report("out").read_text()
    assert "On the held-out data" in page and "seeds 3 to 4 from 12:01 to 12:02" in page


def test_trials_that_fail_use_up_the_budget_and_are_never_chosen(project):
    class Fragile(cosim.Controller):
        class Options(cosim.Options):
            share: float = 1.0

        tuning = {"share": (0.0, 1.0)}

        def setup(self):
            if self.options.share < 0.25:
                raise cosim.InputError("share is too low")

        def step(self, obs):
            diverged = self.options.share < 0.5 and obs.time_s > 43205
            return cosim.Setpoints(
                self.options.share * obs.p_available_kw, np.nan if diverged else 0
            )

    with pytest.warns(UserWarning) as told:
        result = cosim.tune(
            "case.toml",
            "out",
            controllers=[Fragile],
            overrides={"profiles.load": {"plugin": "constant", "value": 0.5}},
            budget=9,
            seeds=1,
            held_out_seeds=1,
            cost_ceiling=100,
            jobs=1,
        )
    assert "4 of 9 trials of 'fragile' failed" in str(told[0].message)
    assert "the held-out data are the tuning data" in str(told[1].message)
    shares = [row["options"]["share"] for row in result.trials]
    assert [bool(row["failed"]) for row in result.trials] == [share < 0.5 for share in shares]
    assert result.options["fragile"]["share"] == min(share for share in shares if share >= 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--hours 12:00-12:02 --held-out-hours 12:01-12:02", "overlap"),
        ("--hours 12:00-12:01", "Give both"),
        ("--hours 12:01-12:00 --held-out-hours 12:01-12:02", "a later end"),
        ("--hours 12:00-12:01 --held-out-hours 15:00-16:00", "profiles.solar"),
        ("-c none", "declares ranges"),
        ("--budget 1000000000", "the limit is 10,000"),
        ("--cost-ceiling nan", "cost ceiling"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(project, capsys, arguments, message):
    assert main(["tune", "case.toml", "-o", "out", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
