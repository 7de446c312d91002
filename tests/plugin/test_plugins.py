import os
import subprocess
import sys

import numpy as np
import pytest
from tools import COSIM, DROOP, datasets, probe

import cosim
from cosim.experiment import experiment, workers
from cosim.plugin.loading import import_file
from cosim.plugin.registry import Registry

SHORT = "ieee37-steady --set time.duration=10s"


@pytest.fixture
def install(folder, monkeypatch):
    """Make a module look installed, with an entry point."""

    def install(name, text):
        info = folder / f"site/{name}-1.2.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[cosim]\n{name} = {name}\n")
        (info.parent / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(info.parent)

    return install


def test_one_example_runs_as_a_file_a_class_and_a_package(cli, folder, install):
    (folder / "droop.py").write_text(DROOP)
    assert cli(f"run {SHORT} --plugin droop.py -c droop -o file.h5")[0] == 0
    notebook = {"__name__": "__main__"}
    exec(DROOP, notebook)
    short = {"time.duration": "10s"}
    trace = cosim.run("ieee37-steady", controllers=[notebook["Droop"]], overrides=short)
    install("droop_package", DROOP)
    assert cli(f"run {SHORT} -c droop -o package.h5")[0] == 0
    assert datasets("file.h5") == datasets(trace.path) == datasets("package.h5")
    v = trace.read("voltage_pu", "droop", node="740").values
    q = trace.read("der_q_kvar", "droop", node="740").values
    assert q[1:] == pytest.approx(2000 * (1 - v[:-1]), abs=1e-3)
    listed = cli("plugins droop")[1]
    assert "droop_package" in listed and "1.2" in listed and "kvar_per_pu = 2000.0" in listed


@pytest.mark.slow
def test_a_new_package_installs_passes_its_test_and_runs(cli, folder):
    assert cli("new plugin my-rule")[0] == 0
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", "site", "./my-rule"], check=True, capture_output=True)
    installed = {"env": os.environ | {"PYTHONPATH": str(folder / "site")}, "capture_output": True}
    test = subprocess.run([sys.executable, "-m", "pytest", "my-rule"], **installed)
    assert b"1 passed" in test.stdout
    subprocess.run([*COSIM, *f"run {SHORT} -c my_rule".split()], check=True, **installed)
    assert cosim.load("results/ieee37-steady.h5").read("excess_pu").values[0] > 0.04
    assert cli("new plugin my-rule")[0] == cli("new plugin none")[0] == cli("new plugin 1a")[0] == 2


def test_a_new_scenario_is_valid_with_every_comment_switched_on(cli, folder):
    assert cli("new scenario study")[0] == cli("check study.toml")[0] == 0
    lines = (folder / "study.toml").read_text().splitlines()
    text = "\n".join(line.removeprefix("# ") for line in lines[2:])
    (folder / "all.toml").write_text(text)
    assert "25 inverters" in cli("check all.toml")[1]
    assert cli("new scenario study.toml")[0] == 2


def test_a_plug_in_that_fails_to_import_leaves_the_tool_working(cli, install):
    install("broken_package", "import no_such_module")
    code, _, error = cli(f"run {SHORT}")
    assert code == 0 and "broken_package" in error and "no_such_module" in error


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"droop"', '"none"', "two controller plug-ins are named 'none'"),
        ("def cosim_controllers", "def cosim_controller", "Did you mean 'cosim_controllers'"),
        ("@cosim.hookimpl", "", "has no hook"),
        ("def cosim_controllers()", "def cosim_controllers(x)", "cosim_controllers"),
        ('{"droop": Droop}', "[Droop]", "must return {name: class}"),
        ("Droop(cosim.Controller)", "Droop", "subclass of cosim.Controller"),
        ("Options(cosim.Options)", "Options", "subclass of cosim.Options"),
        ("    def step", "    def __init__(self): pass\n    def step", "Rename it to setup"),
        ("def step", "def stepp", "Define step()"),
        ("kvar_per_pu: float", "period: float", "'period' is the framework's"),
        ("import cosim", "import cosim\n1 / 0", "line 2, in <module>"),
        ("import cosim", "import cosim(", "SyntaxError"),
    ],
)
def test_a_faulty_plug_in_is_named(cli, folder, old, new, message):
    (folder / "mine.py").write_text(DROOP.replace(old, new))
    code, _, error = cli(f"run {SHORT} --plugin mine.py")
    assert code == 2 and "mine.py" in error and message in error


def test_options_that_toml_cannot_hold_are_defaults_or_are_refused(run):
    class Odd(probe()):
        class Options(cosim.Options):
            top: float = np.inf
            single: float = np.float32(2)
            pair: tuple[float | None, float] = (None, 1.0)
            cap: float | None = 100.0

    assert cosim.replay(run([Odd], "2s").path, plugins=[Odd]).exact
    for option in ({"cap": None}, {"pair": (None, 2.0)}):
        with pytest.raises(cosim.InputError, match="cannot be stored in the trace"):
            run([{"plugin": Odd, **option}])


def test_an_unused_plug_in_is_pointed_out(cli, folder):
    (folder / "droop.py").write_text(DROOP)
    assert "-c droop" in cli(f"run {SHORT} --plugin droop.py")[2]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise Odd(1, 2)", 'bad.py", line 10, in step'),
        ("raise SystemExit", "SystemExit"),
        ("raise StopIteration", "StopIteration"),
        ("return cosim.Setpoints(obs.p_available_kw * float('nan'), 0)", "p_kw = NaN"),
        ("return cosim.Setpoints(0, float('inf'))", "q_kvar = inf"),
        ("return cosim.Setpoints(obs.voltage_pu, 0)", "shape (36,)"),
        ("return cosim.Setpoints(obs.p_available_kw[:1], 0)", "shape (1,)"),
        ("return cosim.Setpoints(1j, 0)", "real numbers"),
        ("return None", "Return cosim.Setpoints"),
        ("self.record('a/b', 1.0)", "cannot name a diagnostic"),
    ],
)
def test_a_failing_controller_fails_only_its_own_run(cli, folder, fault, message):
    odd = "class Odd(Exception):\n    def __init__(self, a, b): pass\n"
    body = f"        if obs.time_s == 43_204:\n            {fault}\n        v = obs"
    (folder / "bad.py").write_text(
        DROOP.replace("        v = obs", body).replace("\n\n", "\n\n\n", 1) + odd
    )
    code, out, error = cli(f"run {SHORT} --plugin bad.py -c droop -c admm -o a.h5")
    assert code == 1 and "'droop'" in error and "at 12:00:04" in error and message in error
    assert "simulation.py" not in error and "failed" in out
    trace = cosim.load("a.h5")
    assert [row["status"] for row in trace.metrics()] == ["failed", "complete"]
    assert [len(trace.read("voltage_pu", c).values) for c in trace.controllers] == [4, 10]
    assert trace.status == "failed" and "12:00:04" in cli("compare a.h5")[2]


def test_a_controller_that_fails_in_setup_fails_only_its_own_run(run):
    class Early(probe()):
        def setup(self):
            raise KeyError("oops")

    with pytest.raises(cosim.RunError, match="during set-up: KeyError") as error:
        run([Early, "none"])
    assert [row["simulated_s"] for row in cosim.load(error.value.path).metrics()] == [0, 60]


def test_a_crashed_process_fails_only_its_own_run(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 10)
    crash = probe(lambda self, obs: os._exit(9) if obs.time_s > 43_225 else cosim.Setpoints(0, 0))
    with pytest.raises(cosim.RunError, match="died with exit code 9") as error:
        run([crash, "none"], jobs=2)
    assert [row["simulated_s"] for row in cosim.load(error.value.path).metrics()] == [20, 60]


def test_a_class_that_is_handed_in_stays_in_this_process(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 10)
    monkeypatch.setattr(workers, "START_S", 0.0)
    watched = probe()
    assert run([watched, "admm"]).status == "complete" and len(watched.seen) == 60


def test_diagnostics_hold_their_value_from_when_they_begin(run, monkeypatch):
    monkeypatch.setattr(experiment, "MAX_BLOCK_ROWS", 4)

    def answer(self, obs):
        if obs.time_s >= 43_206:
            self.record("seconds", obs.time_s - 43_200, units="s")
            self.record("pair", [1, obs.time_s - 43_200])
        return cosim.Setpoints(0, 0)

    trace = run({"slow": {"plugin": probe(answer), "period": "3s"}}, "11s")
    seconds = trace.read("seconds")
    np.testing.assert_array_equal(seconds.values, [np.nan] * 6 + [6, 6, 6, 9, 9])
    assert seconds.units == "s" and trace.read("pair").values[-1].tolist() == [1, 9]


def test_grids_profiles_and_readers_are_plug_ins_too(run, folder):
    class Pair(cosim.FeederReader):
        def read(self):
            return cosim.Feeder.build(
                conductors=["a", "b"],
                branches=[cosim.Branch([0, 1], np.array([[1e4, -1e4], [-1e4, 1e4]]))],
                slack={0: 1.0},
                ders=cosim.Inverters(names=["roof"], plus=1, rating_kva=100),
            )

    class Ramp(cosim.Profile):
        def values(self, time_s):
            return time_s / 4

    class Stiff(cosim.Grid):
        def solve(self, time_s, der, load):
            return np.array([1, 1 + der[0] / 1000, -der[0], 0])

    scenario = {
        "time": {"duration": "3s"},
        "feeder": {"source": "pair"},
        "grid": {"plugin": "stiff"},
        "profiles": {"solar": {"plugin": "ramp"}},
    }
    trace = cosim.run(scenario, controllers="none", plugins=[Pair, Ramp, Stiff])
    assert trace.read("voltage_pu", node="b").values == pytest.approx([1, 1.025, 1.05])
    assert cosim.replay(trace.path, plugins=[Stiff]).exact


LAZY_IMPORT = DROOP.replace('    return {"droop"', '    import not_installed\n    return {"droop"')


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("lazy", LAZY_IMPORT, "not_installed"),
        ("exiting", LAZY_IMPORT.replace("import not_installed", "raise SystemExit"), "SystemExit"),
        ("hookless", DROOP.replace("@cosim.hookimpl", ""), "has no hook"),
        ("stepless", DROOP.replace("def step", "def stepp"), "Define step()"),
    ],
    ids=lambda text: text[:8],
)
def test_an_installed_fault_stops_only_a_run_that_uses_it(cli, install, name, text, message):
    install(f"{name}_package", text)
    code, _, error = cli(f"check {SHORT}")
    assert code == 0 and message in error and cli("plugins")[0] == 0
    code, _, error = cli(f"check {SHORT} --set controllers.none.plugin=droop")
    assert code == 2 and f"{name}_package" in error.partition("Error:")[2]


def test_installed_namesakes_stop_only_a_run_that_uses_the_name(cli, install):
    for name in ("first", "second", "third"):
        install(f"{name}_droop", DROOP)
    assert cli(f"check {SHORT}")[0] == 0
    code, _, error = cli(f"check {SHORT} --set controllers.none.plugin=droop")
    assert code == 2 and "Error" in error.splitlines()[-1] and "two controller" in error


def test_a_faulty_class_leaves_the_rest_of_its_file_usable(cli, folder):
    (folder / "two.py").write_text(DROOP.replace(": Droop}", ': Droop, "odd": int}'))
    code, _, error = cli(f"check {SHORT} --plugin two.py -c droop")
    assert code == 0 and "'odd'" in error


def test_a_users_plug_in_keeps_a_name_that_a_later_built_in_took(install, folder):
    class Street(cosim.FeederReader):
        def read(self):
            pass

    class Feeder(cosim.Profile):
        def values(self, time_s):
            pass

    assert Registry([Street]).find("feeder reader", "street").cls is Street
    assert Registry([Feeder]).find("profile", "feeder").cls is Feeder
    text = DROOP.replace('"droop"', '"predictive_admm"')
    (folder / "mine.py").write_text(text)
    assert Registry(["mine.py"]).find("controller", "predictive_admm").cls.__name__ == "Droop"
    assert Registry().find("controller", "predictive_admm").cls.__name__ != "Droop"
    install("earlier_package", text)
    assert Registry().find("controller", "predictive_admm").cls.__name__ == "Droop"


def test_the_list_of_installed_plug_ins_follows_every_change(install, folder):
    install("changing_package", DROOP)
    points = folder / "site/changing_package-1.2.dist-info/entry_points.txt"
    assert ("controller", "droop") in Registry().entries
    points.write_text("[other]\n")
    assert ("controller", "droop") not in Registry().entries
    points.write_text("[cosim]\nno equals sign\n")
    with pytest.warns(UserWarning, match="damaged list of entry points"):
        assert ("controller", "none") in Registry().entries


def test_a_file_gets_the_present_text_of_its_own_neighbours(folder):
    def gain(project, written):
        (folder / project).mkdir(exist_ok=True)
        (folder / project / "own_gains.py").write_text(f"GAIN = {written}")
        (folder / project / "mine.py").write_text("from own_gains import GAIN")
        return import_file(folder / project / "mine.py").GAIN

    assert [gain("a", 1), gain("a", 2), gain("b", 3), gain("a", 2)] == [1, 2, 3, 2]
