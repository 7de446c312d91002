import math

import numpy as np
import pytest
from scipy import stats

from cosim.analysis.studies.rows import seeds_are_alike
from cosim.series import HEADINGS
from cosim.study.statistics import differences, holm, interval, means


def runs(values, **varied):
    """Rows from each controller's violations by seed. None is a run that failed."""
    return [
        dict.fromkeys(HEADINGS)
        | varied
        | {"controller": label, "seed": seed, "status": "failed" if value is None else "complete"}
        | {"violation_pu_s": 1e9 if value is None else value, "mean_cost": 0.5}
        for label, own in values.items()
        for seed, value in enumerate(own)
    ]


def violation(rows, keys=()):
    return [row for row in differences(rows, keys) if row["metric"] == "violation_pu_s"]


def test_an_interval_worked_by_hand():
    # With two degrees of freedom, Student's distribution is 1/2 + t / (2 √(2 + t²)).
    error, quantile = math.sqrt(7 / 3), 0.95 * math.sqrt(2 / (1 - 0.95**2))
    t = 3 / error
    assert interval([1, 2, 6]) == pytest.approx(
        {
            "mean": 3,
            "low": 3 - quantile * error,
            "high": 3 + quantile * error,
            "p_value": 1 - t / math.sqrt(2 + t**2),
        }
    )


def test_differences_are_paired_by_seed_within_each_combination():
    rng, rows, expected = np.random.default_rng(1), [], []
    for loss in (0, 0.1):
        weather = rng.uniform(0, 100, 12)
        a, b = weather + rng.normal(0, 0.1, 12), weather + rng.normal(1 + loss, 0.1, 12)
        own = runs({"a": a, "b": b}, loss=loss)
        rows += own[:12] + own[:11:-1]
        expected.append(stats.ttest_rel(a, b))
        assert stats.ttest_ind(a, b).pvalue > 0.5
    for row, test in zip(violation(rows, ["loss"]), expected, strict=True):
        assert (row["low"], row["high"]) == pytest.approx(tuple(test.confidence_interval()))
        assert row["p_value"] == pytest.approx(test.pvalue, rel=1e-9, abs=0)
        assert row["verdict"] == "a is lower"


def test_holm_worked_by_hand():
    assert holm([0.04, 0.01, 0.03, 0.6, 0.7]) == pytest.approx([0.12, 0.05, 0.12, 1, 1])


def test_equal_controllers_are_seldom_told_apart_however_many():
    rng = np.random.default_rng(2)
    studies = [violation(runs({k: rng.normal(5, 1, 8) for k in "abcdef"})) for _ in range(200)]
    assert np.mean([any(row["p_value"] < 0.05 for row in rows) for rows in studies]) > 0.25
    assert np.mean([any(row["significant"] for row in rows) for rows in studies]) <= 0.08
    verdicts = {row["verdict"] for rows in studies for row in rows}
    assert {"not significant", "not significant once adjusted"} <= verdicts


@pytest.mark.parametrize(
    ("a", "b", "verdict"),
    [
        ([1], [2], "one seed: not tested"),
        ([1, 2, 3], [1, 2, 3], "equal on every seed: not tested"),
        ([0.1, 0.2, 0.7], [1.1, 1.2, 1.7], "the same gap on every seed: not tested"),
        ([1, None], [None, 2], "no seed on which both completed"),
    ],
)
def test_no_spread_gives_no_interval(a, b, verdict):
    (row,) = violation(runs({"a": a, "b": b}))
    assert (row["verdict"], row["low"], row["significant"]) == (verdict, None, False)


def test_a_failed_run_is_in_no_mean_and_no_pair():
    rows = runs({"a": [1, None, 3, 5], "b": [2, 100, 5, 9]})
    a, b = means(rows, [])
    assert (a["violation_pu_s"], a["seeds"], a["failed"], b["violation_pu_s"]) == (3, 3, 1, 29)
    (row,) = violation(rows)
    assert row["mean"] == pytest.approx(-7 / 3)
    assert "without 1 seed" in row["verdict"]


def test_seeds_are_alike_only_when_there_are_several_and_none_differs():
    assert seeds_are_alike(runs({"a": [1, 1], "b": [2, 2]}), [])
    assert not seeds_are_alike(runs({"a": [1, 1], "b": [2, 3]}), [])
    assert not seeds_are_alike(runs({"a": [1], "b": [2]}), [])
