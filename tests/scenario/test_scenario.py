import re
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from street import street
from tools import datasets

import cosim
from cosim.clock import format_clock, format_duration, parse_clock, parse_duration
from cosim.errors import suggest
from cosim.scenario.source import bundled, read_draft

SHORT = '[time]\nstart = "12:00"\nduration = "5s"\n'
CSV = '[profiles.solar]\nplugin = "csv"\nstart = "12:00"\nstep = "1s"\n'


@pytest.mark.parametrize(
    ("text", "place", "mend"),
    [
        ('[events]\nat = "12:00"', "events: should be a list of tables", "[[events]]"),
        ("[limits.at]\nv_max_pu = 1.1", "limits.at: should be a list of tables", "[[limits.at]]"),
        ("[feeder]\nboundaries = 702", "feeder.boundaries:", "list in square brackets, not 702"),
        ("[sensor]", "sensor: unknown key", "'sensors'"),
        ("[sensors]\nvoltage_noise = 1", "sensors.voltage_noise:", "'voltage_noise_pu'"),
        ('[controllers.a]\nplugin = "proximal_adm"', "controllers.a.plugin:", "'proximal_admm'"),
        ('[controllers.a]\nplugn = "none"', "controllers.a.plugin:", "Rename 'plugn'"),
        ('[controllers.a]\nplugin = "proximal_admm"\ngian = 1', "controllers.a.gian:", "'gain'"),
        ('[controllers.a]\nplugin = "none"\nperoid = "1s"', "controllers.a.peroid:", "'period'"),
        ('[controllers.a]\nplugin = "none"\nperiod = "1.5s"', "controllers.a.period:", '"2s"'),
        ('[controllers.a]\nplugin = "none"\nperiod = 5', "controllers.a.period:", '"30s"'),
        ('[controllers.a]\nplugin = "none"\nperiod = "0s"', "controllers.a.period:", '"1s"'),
        ('[controllers."a/b"]\nplugin = "none"', "label 'a/b'", 'without "/"'),
        ('[controllers.area]\nplugin = "none"', "controllers.area:", "another label"),
        ('[controllers]\nplugin = "none"', "controllers.plugin:", "table"),
        ('[grid]\nplugin = "dc"', "grid.plugin:", "ac, linear"),
        ('[grid]\nplugin = "linear"\nrelinearize = "1.5s"', "grid: relinearize", "multiple"),
        ('[profiles.sun]\nplugin = "clouds"', "profiles.sun:", "solar"),
        (CSV + 'path = "gone.csv"', "profiles.solar.path:", "relative to the scenario"),
        (CSV + 'path = "short.csv"', "profiles.solar:", "12:00:02"),
        ('[profiles.solar]\nplugin = "constant"\nvalue = 900', "profiles.solar", "share"),
        ('[profiles.load]\nplugin = "constant"\nvalue = nan', "profiles.load.value:", "finite"),
        ('[profiles.load]\nplugin = "constant"\nvalue = true', "profiles.load.value:", "a number"),
        ('[feeder]\nsource = "ieee73"', "feeder.source:", "'ieee37'"),
        ('[feeder]\nsource = "s.toml"', "feeder.source:", "no feeder reader"),
        ('[feeder]\nboundaries = ["7O2"]', "feeder.boundaries:", "'7"),
        ('[feeder]\nboundaries = ["741"]', "feeder.boundaries:", "nearer the head"),
        ("[feeder]\nareas = 40", "feeder.areas:", "fewer"),
        ('[feeder]\nareas = 2\nboundaries = ["702"]', "feeder:", "Keep one"),
        ("[feeder]\nslack = 1.0", "feeder.slack:", "'slack_pu'"),
        ('[feeder]\nders = [{bus = "7411", rating_kva = 1}]', "feeder.ders[0].bus:", "'741'"),
        ('[feeder]\nders = [{bus = "741", rating = 1}]', "feeder.ders[0].rating:", "'rating_kva'"),
        ("[limits]\nv_min_pu = 1.1", "limits:", "Swap"),
        ("[network]\nloss = 20", "network.loss:", "less than or equal to 1"),
        ('[network]\ndelay = "2h"', "network.delay:", "outages"),
        ('[[network.outages]]\nstart="12:00"\nduration="1s"\nareas=["70"]', "areas:", "'70"),
        ('[record]\nevery = "1.5s"', "record.every:", '"2s"'),
        ("[limits\n", "line 4", "TOML"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_its_mend(cli, folder, text, place, mend):
    (folder / "short.csv").write_text("0.5\n0.6\n0.7\n")
    (folder / "s.toml").write_text(SHORT + text)
    for command in ("run", "check"):
        code, out, error = cli(f"{command} s.toml")
        assert (code, out) == (2, "")
        error = re.sub(r"^(Compiling .*\n)+", "", error)  # As when the cache is cold.
        assert error.startswith("Error: s.toml: ") and place in error and mend in error
    assert not (folder / "results").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ieee37-dya", "Did you mean 'ieee37-day'"),
        ("ieee37-day -c adm", "Did you mean 'admm'"),
        ("ieee37-day --set seed", "KEY=VALUE"),
        ("ieee37-day --set seed.x=1", "seed is not a table"),
        ("ieee37-day --set controllers.adm.gain=1", "Did you mean 'admm'"),
        ("ieee37-day -c admm --set controllers.adm.gain=1", "Did you mean 'admm'"),
        ("ieee37-day --seed -1", "seed"),
        ("ieee37-day --set time.duration=90.5s", "multiple of the step"),
        ("ieee37-day --set time.duration=5000d", "limit of 100,000,000"),
        ("ieee37-day -o .", "is a folder"),
    ],
)
def test_a_mistake_on_the_command_line_is_refused(cli, line, message):
    code, _, error = cli(f"run {line}")
    assert code == 2 and message in error


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\r")]
)
def test_a_scenario_survives_how_it_is_saved(folder, encoding, newline):
    text = f"# Größe\n{SHORT}"
    (folder / "clean.toml").write_text(text, "utf-8")
    (folder / "saved.toml").write_text(text, encoding, newline=newline)
    assert datasets(cosim.run("saved.toml").path) == datasets(cosim.run("clean.toml").path)


def test_paths_are_relative_to_the_scenario(folder):
    (folder / "study/data").mkdir(parents=True)
    (folder / "study/data/sun.csv").write_text("0.5\n" * 5)
    (folder / "study/s.toml").write_text(SHORT + CSV + "path = 'data\\sun.csv'")
    assert cosim.run("study/s.toml").read("p_available_kw", node="741").values.tolist() == 5 * [100]


def test_the_stored_scenario_is_resolved_and_runs_again(run):
    first = run(scenario="paper-head-power", optimum={}, duration="4s")
    assert first.scenario["controllers"]["admm"]["gain"] == 8.0
    assert first.scenario["limits"] == {"v_min_pu": 0.95, "v_max_pu": 1.05}
    again = run(scenario=first.scenario, duration=None)
    assert again.scenario == first.scenario and datasets(again.path) == datasets(first.path)


def test_set_takes_toml_values_and_bare_words(cli):
    settings = [
        "time.duration=3s",
        "time.start=12:00:00",
        "grid.plugin=ac",
        "'feeder.boundaries=[703]'",
    ]
    assert cli("run ieee37-day -o a.h5 " + " ".join(f"--set {s}" for s in settings))[0] == 0
    scenario = cosim.load("a.h5").scenario
    assert scenario["grid"] == {"plugin": "ac"} and scenario["feeder"]["boundaries"] == ["703"]
    assert scenario["time"] == {"start": "12:00:00", "duration": "3s", "step": "1s"}


@pytest.mark.parametrize(
    ("section", "kept"),
    [("controllers", {"period"}), ("devices", {"buses"}), ("profiles", set()), ("metrics", set())],
)
def test_changing_a_plug_in_keeps_only_the_keys_that_are_not_its_options(section, kept):
    draft = read_draft({section: {"a": {"plugin": "old", "period": "5s", "buses": 1, "gain": 2}}})
    draft.set(f"{section}.a.plugin", "new")
    assert draft.tables[section]["a"].keys() == {"plugin", *kept}


def test_set_reaches_controllers_that_the_command_line_adds(cli):
    line = "run ieee37-steady --set time.duration=2s -o a.h5 -c volt_var -c mine"
    line += " --set controllers.volt_var.volt_watt=true --set controllers.mine.plugin=none"
    assert cli(line)[0] == 0
    controllers = cosim.load("a.h5").scenario["controllers"]
    assert controllers["volt_var"]["volt_watt"] and controllers["mine"]["plugin"] == "none"


def test_two_tables_of_one_plug_in_are_two_runs(run):
    trace = run([{"plugin": "proximal_admm", "gain": gain} for gain in (1, 50)], "2s")
    gains = {label: table["gain"] for label, table in trace.scenario["controllers"].items()}
    assert gains == {"proximal_admm": 1, "proximal_admm-2": 50}


def test_added_inverters_join_the_feeders_own(run):
    ders = [{"bus": 712, "rating_kva": 50}, {"bus": "741", "rating_kva": 10}]
    trace = run(["none"], "1s", feeder__ders=ders)
    assert trace.ders[18:] == ("712", "741#2")
    assert trace.read("der_p_kw").values[0, 18:].tolist() == [45, 9]


def test_a_cost_base_far_above_the_ratings_is_pointed_out(folder):
    (folder / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\na,b,1,1\n")
    (folder / "buses.csv").write_text("bus,pv_kva\na,0\nb,7\n")
    feeder = {"source": "lines.csv", "buses": "buses.csv", "base_kv": 0.4, "slack_bus": "a"}
    with pytest.warns(UserWarning, match="cost.base_kva"):
        cosim.run({"feeder": feeder, "time": {"duration": "1s"}})


def test_a_name_never_becomes_a_path(folder):
    trace = cosim.run(tomllib.loads(f'name = "../../a b"\n{SHORT}'))
    assert trace.path == folder / "results/a-b.h5"


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_pass_the_check(cli, name):
    code, out, _ = cli(f"check {name}")
    assert code == 0 and "ready to run" in out


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("base_kv", "has_solution"), [(0.4, True), (0.02, False)])
def test_check_fails_if_and_only_if_the_first_row_does(cli, folder, base_kv, has_solution):
    scenario = street("1s", feeder={"base_kv": base_kv})
    (folder / "s.toml").write_text(tomli_w.dumps(scenario))
    code, out, err = cli("check s.toml")
    assert (cli("run s.toml")[0] == 0) == has_solution
    if has_solution:
        assert code == 0 and "1 step, 10 nodes, 8 inverters, 1 area; controller none;" in out
    else:
        assert code == 2 and "s.toml: the first row fails" in err and "wrong unit" in err


def test_choices_are_listed_whole_or_the_rest_is_counted():
    names = [f"n{number}" for number in range(100)]
    assert suggest("x", names[:60], "this").endswith("n58, n59.")
    assert suggest("x", names, "this").endswith("n19 and 80 more, which this lists.")


@given(st.integers(0, 10**10))
def test_times_survive_being_written(ms):
    assert parse_duration(format_duration(ms / 1000)) == ms / 1000
    assert parse_clock(format_clock(ms / 1000)) == ms / 1000


def test_durations_add_up():
    assert [parse_duration(text) for text in ("1h30min", "1.5 d", "250ms")] == [5400, 129_600, 0.25]
