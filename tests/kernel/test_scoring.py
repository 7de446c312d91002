import json

import numpy as np
import pytest
from tools import probe

import cosim
from cosim.experiment import experiment

DAY = {"scenario": "ieee37-day", "time__start": "12:00"}
SCORES = """import cosim

class Peak(cosim.Metric):
    units = "kW"
    over_time = "max"

    def values(self, rows):
        return -rows.head_p_kw

@cosim.hookimpl
def cosim_metrics():
    return {"peak": Peak}
"""


def with_metric(metric, controllers="none", **overrides):
    overrides = {
        "time.duration": "20s",
        "time.step": "2s",
        "metrics.mine.plugin": "mine",
    } | overrides
    plugin = type("Mine", (metric,), {})
    return cosim.run("ieee37-steady", overrides=overrides, controllers=controllers, plugins=plugin)


@pytest.mark.parametrize(
    ("way", "expected"), [("mean", 12), ("integral", 168), ("max", 18), ("min", 6)]
)
def test_a_metric_becomes_one_number_over_the_scored_rows(folder, monkeypatch, way, expected):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 2)

    class Seconds(cosim.Metric):
        over_time, units = way, "s"

        def values(self, rows):
            return rows.time_s - 43_200

    trace = with_metric(Seconds, **{"time.warm_up": "5s"})
    assert cosim.compare(trace)[0]["mine"] == expected
    assert trace.read("mine").values.tolist() == list(range(0, 20, 2))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda rows: rows.voltage_pu, r"12:00:00: values\(\) returned float64 of shape"),
        (lambda rows: np.where(rows.time_s > 43_205, np.nan, 0), "12:00:06: .* returned nan"),
        (lambda rows: rows.price, "no series 'price'"),
    ],
)
def test_a_faulty_metric_is_named_and_the_rows_are_kept(folder, values, message):
    metric = type("Faulty", (cosim.Metric,), {"values": lambda self, rows: values(rows)})
    with pytest.raises(
        cosim.RunError, match=f"metric 'mine' of run 'none' failed at.*{message}"
    ) as e:
        with_metric(metric)
    row = cosim.load(e.value.path).metrics()[0]
    assert (row["status"], row["simulated_s"], row["mine"]) == ("failed", 20, None)


@pytest.mark.parametrize("label", ["mean_cost", "seed", "node", "a/b", "cost_low"])
def test_a_label_that_would_hide_a_column_is_refused(run, label):
    with pytest.raises(cosim.InputError, match="label"):
        run(metrics={label: {"plugin": "voltage_deviation"}})


def test_the_built_in_scores_follow_from_the_stored_rows(run):
    metrics = {"off": {"plugin": "voltage_deviation"}, "fair": {"plugin": "curtailment_fairness"}}
    trace = run(["admm"], "3min", grid={}, metrics=metrics, **DAY)
    names = ("voltage_pu", "der_p_kw", "p_available_kw", "load_p_kw", "head_p_kw")
    v, p, available, load, head = (trace.read(name).values.astype(float) for name in names)
    share = p / available
    expected = {
        "off": abs(v - 1).mean(),
        "fair": np.mean(share.mean(axis=1) ** 2 / (share**2).mean(axis=1)),
        "losses_kwh": (head.sum() + p.sum() - load.sum()) / 3600,
        "time_beyond_s": np.sum(v.max(axis=1) > 1.051),
    }
    row = trace.metrics()[0]
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert row["fair"] < 0.999 and 0 < row["time_beyond_s"] < row["time_outside_s"]


def test_a_warm_up_is_simulated_and_stored_but_in_no_score(run):
    shared = DAY | {"network__loss": 0.2, "optimum": {"every": "20s"}}
    warmed, whole = (
        run(["admm"], "2min", time__warm_up="1min", **shared),
        run(["admm"], "2min", **shared),
    )
    assert np.array_equal(warmed.read("voltage_pu").values, whole.read("voltage_pu").values)

    def later(name):
        return whole.read(name, start="12:01").values.astype(float)

    expected = {
        "violation_pu_s": later("violation_pu").sum(),
        "v_max_pu": later("v_max_pu").max(),
        "mean_cost": later("cost").mean(),
        "messages_lost": later("messages_lost").sum(),
        "optimum_distance_kva": later("optimum_distance_kva").mean(),
        "simulated_s": 120,
    }
    assert {key: warmed.metrics()[0][key] for key in expected} == pytest.approx(expected)
    with pytest.raises(cosim.InputError, match="leaves no row"):
        run(time__warm_up="1min")


def test_a_metric_is_a_column_everywhere_and_analysis_needs_no_plug_in(cli, folder):
    (folder / "scores.py").write_text(SCORES)
    line = "ieee37-steady --set time.duration=3s --set metrics.export.plugin=peak"
    code, table, _ = cli(f"run {line} --plugin scores.py -o a.h5")
    assert code == 0 and "export" in table and "Beyond" in table and "Outside" not in table
    assert json.loads(cli("compare a.h5 --json")[1])[0]["export"] == pytest.approx(
        2888.81, abs=0.01
    )
    assert "export" in cosim.report("a.h5").read_text("utf-8")
    assert cli("export a.h5 --series export")[0] == 0
    assert "--plugin" in cli("replay a.h5")[2]
    assert "export" in cli("replay a.h5 --plugin scores.py --add volt_var")[1]


def test_studies_compare_and_tune_any_metric(folder):
    fair = {"plugin": "curtailment_fairness"}
    overrides = {"time.start": "12:00", "time.duration": "30s", "metrics.fair": fair}
    common = {"overrides": overrides, "jobs": 1}
    study = cosim.sweep("ieee37-day", "s", seeds=2, metrics=["losses_kwh"], **common)
    assert {row["metric"] for row in study.differences} == {
        "violation_pu_s",
        "mean_cost",
        "fair",
        "losses_kwh",
    }
    own = [row["fair"] for row in study.runs if row["controller"] == "admm"]
    assert study.means[1]["fair"] == pytest.approx(np.mean(own))

    common |= {"controllers": ["admm"], "budget": 5, "seeds": 1, "held_out_seeds": 1}
    tuning = cosim.tune("ieee37-day", "t", aim="fair", ceiling_on="violation_pu_s", **common)
    assert tuning.ceiling == pytest.approx(1.05 * tuning.trials[0]["violation_pu_s"])
    within = [row for row in tuning.trials if row["violation_pu_s"] <= tuning.ceiling]
    assert (
        max(within, key=lambda row: row["fair"])["recommended"] and "highest fair" in tuning.method
    )
    assert all("fair" in cosim.report(name).read_text("utf-8") for name in "st")
    for aim, message in (("fare", "Did you mean 'fair'"), ("energy_cost", "have no energy_cost")):
        with pytest.raises(cosim.InputError, match=message):
            cosim.tune("ieee37-day", "t", aim=aim, **common)


@pytest.mark.parametrize("ending", ["finishes", "fails", "refuses", "is interrupted"])
def test_every_plug_in_is_closed_once_however_the_run_ends(folder, ending):
    opened, closed = [], []

    class Watched:
        def setup(self):
            opened.append(self)
            if ending == "refuses" and isinstance(self, cosim.Controller):
                raise cosim.InputError("no")

        def close(self):
            closed.append(self)

    def answer(self, obs):
        if ending != "finishes":
            raise {"fails": ValueError, "is interrupted": KeyboardInterrupt}[ending]
        return cosim.Setpoints(0, 0)

    def read(self):
        line = cosim.Branch([0, 1], np.array([[1e4, -1e4], [-1e4, 1e4]]))
        loads = cosim.Loads(names=["l"], plus=1, p_kw=1)
        return cosim.Feeder.build(conductors=["a", "b"], branches=[line], slack={0: 1}, loads=loads)

    plugins = [
        type("A", (Watched, cosim.FeederReader), {"read": read}),
        type("B", (Watched, cosim.Profile), {"values": lambda self, time_s: 0 * time_s}),
        type("C", (Watched, cosim.Grid), {"solve": lambda *_: np.ones(4)}),
        type("D", (Watched, cosim.Device), {"offer": lambda *_: (0, 0, 0)}),
        type("E", (Watched, cosim.Metric), {"values": lambda self, rows: rows.cost}),
        type("F", (Watched, probe(answer)), {}),
    ]
    scenario = {
        "time": {"duration": "3s"},
        "feeder": {"source": "a"},
        "profiles": {"load": {"plugin": "b"}},
        "grid": {"plugin": "c"},
        "devices": {"d": {"plugin": "d", "buses": "b", "rating_kva": 1}},
        "metrics": {"e": {"plugin": "e"}},
    }
    try:
        cosim.run(scenario, controllers="f", plugins=plugins)
    except (cosim.RunError, cosim.InputError, KeyboardInterrupt):
        assert ending != "finishes"
    assert sorted(map(id, closed)) == sorted(map(id, opened)) and len(closed) == 6
