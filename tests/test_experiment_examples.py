"""Each example of a control experiment does better than its baseline."""

import runpy

import pytest
from tools import ROOT

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:.*overloads the branch")


def run(name):
    """The trace that the example writes, and its metrics by label."""
    path = ROOT / "examples" / f"{name}.py"
    assert len(path.read_text("utf-8").splitlines()) < 80
    runpy.run_path(str(path), run_name="__main__")
    trace = cosim.load(f"results/{name.replace('_', '-')}.h5")
    return trace, {row["controller"]: row for row in trace.metrics()}


def test_learning_the_model_settles_where_the_old_one_swings(folder):
    trace, rows = run("unknown_topology")
    assert rows["learning"]["violation_pu_s"] < rows["old_model"]["violation_pu_s"] / 20
    assert rows["learning"]["mean_cost"] < rows["old_model"]["mean_cost"]
    settled = trace.read("v_max_pu", "learning", start="12:01:05").values
    assert settled == pytest.approx(1.049, abs=0.001)


def test_sliding_curves_undo_the_attack_and_rest_without_it(folder):
    trace, rows = run("overridden_inverters")
    assert rows["sliding"]["violation_pu_s"] < rows["fixed_curves"]["violation_pu_s"] / 10
    for start, end in (("12:00", "12:02"), ("12:08", "12:10")):
        costs = [trace.read("cost", label, start=start, end=end).values.mean() for label in rows]
        assert costs[0] == pytest.approx(costs[1], rel=0.01)


def test_prices_between_neighbours_reach_the_optimum(folder):
    trace, rows = run("agent_at_every_bus")
    assert rows["prices"]["mean_cost"] < 0.6 * rows["each_alone"]["mean_cost"]
    assert rows["prices"]["v_max_pu"] < 1.0501
    optimum = 0.373858  # From SLSQP on an independent power flow.
    assert trace.read("cost", "prices").values[-1] == pytest.approx(optimum, rel=0.005)
