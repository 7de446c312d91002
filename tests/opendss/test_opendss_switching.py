"""Names, ratings, losses, switches and the head's voltage, against OpenDSS on the same script."""

import numpy as np
import pytest
from feeder_tools import IEEE, REGULATED, engine_voltages, read, settle, written

import cosim
from cosim_plugins.feeders import OpenDssReader

pytest.importorskip("dss")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRIDS = ("ac", "opendss")


def scenario_of(source, grid, steps=1, load=1.0, **sections):
    scenario = {
        "time": {"start": "12:00", "duration": f"{steps}s"},
        "feeder": {"source": str(source), "boundaries": []},
        "grid": {"plugin": grid},
        "profiles": {"load": {"plugin": "constant", "value": load}},
    }
    for name, table in sections.items():
        scenario[name] = scenario[name] | table if name in scenario else table
    return scenario


def run(tmp_path, scenario, name="run.h5"):
    return cosim.run(scenario, tmp_path / name, controllers=["none"])


def highest_loading(engine):
    """Of the lines and of the transformers, from OpenDSS's own currents."""
    circuit, found = engine.ActiveCircuit, {}
    element = circuit.ActiveCktElement
    for line in circuit.Lines:
        found[f"line.{line.Name}"] = abs(element.Currents.view(complex)).max() / line.NormAmps
    for own in circuit.Transformers:
        amperes = abs(element.Currents.view(complex)).reshape(element.NumTerminals, -1)
        shares = []
        for winding, row in enumerate(amperes, 1):
            own.Wdg = winding
            rated = own.kVA / own.kV / (3**0.5 if element.NumPhases == 3 else 1)
            shares.append(row[: element.NumPhases].max() / rated)
        found[f"transformer.{own.Name}"] = max(shares)
    return found


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", ["13", "123"])
def test_losses_and_loading_agree_with_opendss(data, engine, tmp_path, name, grid):
    path = data / "feeders" / IEEE[name]
    settle(engine, path)
    metrics = run(tmp_path, scenario_of(path, grid, 4)).metrics()[0]
    assert metrics["losses_kwh"] * 900 == pytest.approx(engine.ActiveCircuit.Losses[0] / 1e3, 1e-5)
    assert metrics["loading_max_pu"] == pytest.approx(max(highest_loading(engine).values()), 1e-5)


def test_every_branch_has_the_loading_of_opendss(data, engine):
    path = data / "feeders" / IEEE["123"]
    settle(engine, path)
    feeder = read(OpenDssReader, path)
    flow, terminals = cosim.PowerFlow(feeder), feeder.terminals
    flow.solve(np.zeros(0), np.r_[feeder.loads.p_kw, feeder.loads.q_kvar])
    for name, expected in highest_loading(engine).items():
        own = terminals.branch == feeder.branches.names.index(name)
        loading = abs(terminals.admittance @ flow.voltage)[own] / terminals.rating_kva[own]
        assert loading.max() == pytest.approx(expected, abs=1e-5), name


def test_branches_say_whose_ratings_they_have(tmp_path):
    extra = """new linecode.rated nphases=3 normamps=400
    new line.coded bus1=far bus2=c linecode=rated
    new line.own bus1=far bus2=d normamps=400
    new transformer.bare buses=[far e]
    new capacitor.shunt bus1=far kvar=100 kv=12.47"""
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + extra))
    branches, terminals = feeder.branches, feeder.terminals
    names = np.array(branches.names)
    assert set(names[branches.rating_is_default]) == {"line.a", "line.b", "transformer.bare"}
    assert set(names[branches.is_source]) == {"vsource.source"}
    unrated = names[terminals.branch[terminals.rating_kva == 0]]
    assert set(unrated) == {"vsource.source", "capacitor.shunt"}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("opening", ["open line.sw7 term=2", "disable line.sw7"])
def test_closing_a_tie_agrees_with_opendss_and_replays(data, engine, tmp_path, grid, opening):
    master = data / "feeders" / IEEE["123"]
    path = written(tmp_path, f'redirect "{master}"\nedit line.sw7 bus2=300\n{opening}\nsolve')
    event = {"at": "12:00:01", "duration": "1s", "open": ["sw5"], "close": ["line.sw7"]}
    trace = run(tmp_path, scenario_of(path, grid, 3, events=[event]))
    found, feeder = trace.read("voltage_pu").values, read(OpenDssReader, path)

    settle(engine, path)
    before = engine_voltages(engine, feeder)
    for command in ("enable line.sw7", "close line.sw7 term=2", "open line.sw5", "solve"):
        engine.Text.Command = command
    after = engine_voltages(engine, feeder)
    assert abs(after - before).max() > 0.005
    assert found == pytest.approx(np.array([before, after, before]), abs=2e-6)
    path.unlink()
    cosim.replay(tmp_path / "run.h5", tmp_path / "again.h5")
    again = cosim.load(tmp_path / "again.h5")
    assert (again.read("voltage_pu").values == found).all()


@pytest.mark.parametrize("source", ["street", "script"])
def test_switches_and_the_slack_act_alike_on_both_grids(tmp_path, source):
    event = {"at": "12:00:02", "open": ["a1"], "close": ["tie"]}
    if source == "script":
        tie = "new reactor.tie bus1=out bus2=far r=1 x=2 enabled=no\n"
        tie += "new line.a1 like=b bus1=mid bus2=far"
        source = written(tmp_path, REGULATED + tie)
    (tmp_path / "head.csv").write_text("pu\n1.0\n1.02\n1.02\n0.98\n")
    slack = {"plugin": "csv", "path": str(tmp_path / "head.csv"), "start": "12:00", "step": "1s"}
    ac, opendss = (
        run(
            tmp_path,
            scenario_of(source, grid, 4, events=[event], profiles={"slack": slack}),
            grid + ".h5",
        )
        for grid in GRIDS
    )
    assert abs(np.diff(ac.read("voltage_pu").values, axis=0)).max(axis=1).min() > 1e-3
    for name, tolerance in (("voltage_pu", 1e-6), ("losses_kw", 1e-3), ("head_p_kw", 1e-2)):
        assert opendss.read(name).values == pytest.approx(ac.read(name).values, abs=tolerance)
