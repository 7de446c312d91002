import csv
import shutil

import numpy as np
import pytest
from analysis_tools import AWKWARD, trace

import cosim
from cosim.analysis import export
from cosim.cli import main


def columns(path):
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return {heading: cells for heading, *cells in zip(*csv.reader(stream), strict=True)}


@pytest.fixture
def exported(tmp_path):
    return lambda kind, **choices: columns(cosim.export(trace(kind), tmp_path / "a.csv", **choices))


@pytest.mark.parametrize("cells", [export.STRETCH_CELLS, 1100])
def test_the_default_table_gives_the_stored_values_back(exported, cells, monkeypatch):
    monkeypatch.setattr(export, "STRETCH_CELLS", cells)
    table, stored = exported("complete"), cosim.load(trace("complete"))
    assert table.pop("time_s") == [str(second) for second in range(43_200, 43_320)]
    assert table.pop("clock")[61] == "12:01:01"
    assert len(table) == 2 * len(export.DEFAULT_SERIES)
    for heading, values in table.items():
        label, name = heading.split(":")
        np.testing.assert_array_equal(np.float32(values), stored.read(name, label))


def test_the_command_chooses_controller_series_node_and_window(tmp_path):
    source = shutil.copy(trace("complete"), tmp_path / "day.h5")
    choices = "-c absorb --series voltage_pu --series cost --node 741 --node 702"
    assert main(["export", str(source), *choices.split(), "--from=12:01", "--to=12:01:02"]) == 0
    table = columns(tmp_path / "day.csv")
    assert list(table)[2:] == ["absorb:voltage_pu:741", "absorb:voltage_pu:702", "absorb:cost"]
    assert table["clock"] == ["12:01:00", "12:01:01"]
    expected = cosim.load(source).read("voltage_pu", "absorb", node="702").values[60:62]
    np.testing.assert_array_equal(np.float32(table["absorb:voltage_pu:702"]), expected)


def test_series_on_other_clocks_line_up(exported):
    table = exported("optimum", series=["head_setpoint_kw", "optimum/feasible"])
    assert table["optimum/feasible"][::20] == ["1.0", "1.0", "1.0", "0.0", "0.0", "1.0"]
    assert table["optimum/feasible"].count("") == 114
    assert (table["head_setpoint_kw"][0], table["head_setpoint_kw"][-1]) == ("-1500.0", "")


def test_a_thinned_series_has_only_its_recorded_rows(exported):
    table = exported("thinned", nodes="740", start="23:59", end="24:02")
    assert table["clock"] == ["23:59:00", "24:00:00", "24:01:00"]


def test_a_diagnostic_comes_from_the_runs_that_have_it(exported):
    table = exported("areas", series="power_violation", nodes="703")
    assert list(table)[2:] == ["areas:power_violation:703"]


def test_a_failed_run_ends_in_empty_cells_and_is_told(exported):
    with pytest.warns(UserWarning, match="failed"):
        table = exported("failed", series="cost")
    assert [bool(cell) for cell in table["late:cost"]] == [True] * 30 + [False] * 90


def test_no_text_starts_a_formula(exported):
    table = exported("awkward", series="voltage_pu")
    assert f"'=1+1:voltage_pu:{AWKWARD[0]}" in table and "_hidden:voltage_pu:=1+1" in table
    assert not [heading for heading in table if heading[0] in "=+-@"]


@pytest.mark.parametrize("limit, size", [("SHEET_ROWS", 121), ("SHEET_COLUMNS", 4)])
def test_a_table_too_large_for_a_sheet_is_whole_and_told(exported, limit, size, monkeypatch):
    monkeypatch.setattr(export, limit, size - 1)
    with pytest.warns(UserWarning, match=f"has {size} .* loads only {size - 1}"):
        assert len(exported("complete", series="cost")["absorb:cost"]) == 120


@pytest.mark.parametrize(
    "kind, choices, message",
    [
        ("complete", {"series": "voltage"}, "Did you mean 'voltage_pu'"),
        ("complete", {"nodes": "7400"}, "Did you mean '740'"),
        ("complete", {"controllers": "absorbs"}, "Did you mean 'absorb'"),
        ("complete", {"series": "cost", "nodes": "740"}, "no nodes to choose"),
        ("complete", {"start": "13:00"}, "no rows in that window"),
        ("thinned", {"nodes": "740", "start": 79_201, "end": 79_210}, "Widen it"),
        ("empty", {}, "nothing to export"),
        ("unstarted", {}, "nothing to export"),
    ],
)
def test_a_refusal_leaves_the_earlier_file(kind, choices, message, tmp_path):
    old = tmp_path / "a.csv"
    old.write_text("earlier")
    with pytest.raises(cosim.InputError, match=message):
        cosim.export(trace(kind), old, force=True, **choices)
    assert old.read_text() == "earlier" and list(tmp_path.iterdir()) == [old]


def test_only_force_replaces_and_never_the_trace(tmp_path):
    source, old = shutil.copy(trace("complete"), tmp_path / "day.h5"), tmp_path / "day.csv"
    old.write_text("earlier")
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.export(source)
    with pytest.raises(cosim.InputError, match=r"End it in \.csv"):
        cosim.export(source, source, force=True)
    assert "none:cost" in columns(cosim.export(source, force=True))
