"""Outputs and inputs, files that change under a reader, and Windows as far as it is simulated."""

import os
import shutil
from pathlib import Path

import h5py
import pytest
from tools import DROOP, probe

import cosim
from cosim.trace import files, opening

SCENARIO = """time = {{start = "12:00", duration = "2s"}}
controllers.none.plugin = "none"
profiles.solar = {{plugin = "csv", path = {}, start = "12:00", step = "1min"}}
"""


@pytest.fixture
def project(folder):
    (folder / "day.csv").write_text("0.9\n1.0\n")
    (folder / "day.toml").write_text(SCENARIO.format('"day.csv"'))
    (folder / "droop.py").write_text(DROOP)
    cosim.run("day.toml", "day.h5")
    return folder


@pytest.fixture
def held(monkeypatch):
    """The names of files that are open in another program, which Windows then does not move."""
    names, replace = set(), os.replace

    def as_on_windows(source, target):
        if {Path(source).name, Path(target).name} & names:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files, "RETRIES_S", (0,))
    return names


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "linked"),
    [
        ("run day.toml -o day.toml", None),
        ("run day.toml -o day.csv", None),
        ("run day.toml --plugin droop.py -o droop.py", None),
        ("run day.toml -o link.h5", "day.toml"),
        ("run link.h5 -o link.h5", "day.toml"),
        ("run day.toml -o link.h5", "day.csv"),
        ("run day.toml --plugin droop.py -o link.h5", "droop.py"),
        ("replay day.h5 -o link.h5", "day.csv"),
        ("export day.h5", None),
        ("export link.csv -o link.csv", "day.h5"),
        ("report link.html", "day.h5"),
        ("plot link.png voltage -o link.png", "day.h5"),
    ],
)
def test_an_output_never_replaces_an_input(cli, project, line, linked):
    if linked:
        os.link(linked, next(word for word in line.split() if word.startswith("link")))
    before = contents(project)
    code, _, error = cli(f"{line} --force")
    assert code == 2 and "is an input" in error and contents(project) == before


def test_nor_does_a_simulation_or_a_study(project):
    with pytest.raises(cosim.InputError, match="is an input"):
        cosim.Simulation("day.toml", output="day.csv", force=True)
    (project / "out").mkdir()
    (project / "out/study.json").write_text('{"format_version": 1, "kind": "sweep"}')
    shutil.copy("day.csv", "out/means.csv")
    with pytest.raises(cosim.InputError, match="is an input"):
        cosim.sweep("day.toml", "out", overrides={"profiles.solar.path": "out/means.csv"})


def test_a_trace_takes_any_name_but_that_of_another_kind_of_file(cli, project):
    (project / "notes").write_text("mine")
    for name, code in {"new.csv": 2, "notes": 2, "plain": 0, "a.hdf5": 0, "v1.2": 0}.items():
        assert cli(f"run day.toml -o {name} --force")[0] == code
    assert cli("run day.toml -o plain --force")[0] == 0


def test_a_trace_whose_file_was_replaced_says_so(project):
    old = cosim.load("day.h5")
    for _ in range(2):  # The second file may get the first one's number.
        cosim.run("day.toml", "day.h5", overrides={"feeder.slack_pu": 1.0}, force=True)
        for use in (old.metrics, old.names, lambda: old.read("cost"), lambda: cosim.export(old)):
            with pytest.raises(cosim.InputError, match="replaced"):
                use()


def test_a_trace_tells_a_note_in_its_file_from_other_results_copied_over_it(run):
    old, other = (run([probe(lambda *_, p=p: cosim.Setpoints(p, 0))], "5s") for p in (0, 50))
    before = old.metrics()
    with h5py.File(old.path, "r+") as file:
        file.attrs["note"] = "for the paper"
    assert old.metrics() == before and old.scenario == other.scenario
    shutil.copy(other.path, old.path)
    with pytest.raises(cosim.InputError, match="replaced"):
        old.metrics()


def test_a_running_trace_may_grow_and_then_tells_its_new_name(folder):
    seen = []

    def look(done, total):
        seen.append(seen[0] if seen else cosim.load("a.unfinished.h5"))
        assert len(seen[0].read("cost").values) == done

    cosim.run({"time": {"duration": "1min"}}, "a.h5", controllers="none", progress=look)
    with pytest.raises(cosim.InputError, match=r"it is now a\.h5"):
        seen[1].metrics()


def test_a_file_that_is_being_written_is_not_called_damaged(project, monkeypatch):
    whole, live = Path("day.h5").read_bytes(), Path("day.unfinished-2.h5")
    monkeypatch.setattr(opening, "RETRIES_S", (0,))
    for size in (0, 500, len(whole) // 2):
        live.write_bytes(whole[:size])
        with pytest.raises(cosim.InputError, match="still being written"):
            cosim.load(live)
    os.utime(live, (0, 0))
    with pytest.raises(cosim.InputError, match="damaged"):
        cosim.load(live)
    copy = shutil.copy(live, "copy.h5")
    monkeypatch.setattr(opening.time, "sleep", lambda _: Path(copy).write_bytes(whole))
    assert cosim.load(copy).status == "complete"


def test_an_open_file_is_refused_before_the_work(cli, project, held):
    (project / "table.csv").touch()
    (project / "out").mkdir()
    (project / "out/study.json").write_text('{"format_version": 1, "kind": "sweep"}')
    (project / "out/summary.csv").touch()
    held |= {"day.h5", "table.csv", "summary.csv"}
    before = contents(project)
    lines = ["run day.toml -o day.h5 --force", "export day.h5 -o table.csv --force"]
    for line in [*lines, "sweep day.toml -o out"]:
        code, _, error = cli(line)
        assert code == 2 and "Close any program" in error and contents(project) == before


def test_a_file_that_is_opened_during_the_run_costs_no_result(project, held):
    with pytest.raises(cosim.RunError, match=r"The result is in day\.unfinished\.h5"):
        cosim.run("day.toml", "day.h5", force=True, progress=lambda *_: held.add("day.h5"))
    assert cosim.load("day.unfinished.h5").status == "complete"


def test_wildcards_expand_without_a_shell(cli, project):
    (project / "[old]").mkdir()
    for name in ("[old]/a.h5", "[old]/b.h5"):
        shutil.copy("day.h5", name)
    assert cli("compare [old]/*.h5 d?y.h5 --csv")[1].count("complete") == 3
    assert cli("check *.toml --plugin dr*.py -c droop")[0] == cli("replay d*.h5")[0] == 0
    assert "matches 2 files" in cli("replay */*.h5")[2]
    assert "there is no file" in cli("compare x*.h5")[2]


@pytest.mark.parametrize("written", [r"data\day.csv", r"new\table.csv", r".\Users\bob\x.csv"])
def test_the_hint_for_backslashes_works(cli, project, written):
    file = Path(written.replace("\\", "/"))
    file.parent.mkdir(parents=True)
    shutil.copy("day.csv", file)
    Path("s.toml").write_text(SCENARIO.format(f'"{written}"'))
    code, _, error = cli("check s.toml")
    assert code == 2 and f"'{written}'" in error
    Path("s.toml").write_text(SCENARIO.format(f"'{written}'"))
    assert cli("check s.toml")[0] == 0
