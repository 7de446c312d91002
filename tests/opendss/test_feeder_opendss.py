import os
import sys
import warnings

import pytest
from feeder_tools import (
    IEEE,
    REGULATED,
    engine_voltages,
    read,
    settle,
    solve,
    voltages,
    warnings_under,
    with_pv,
    written,
)

import cosim
from cosim_plugins.feeders import OpenDssReader
from cosim_plugins.opendss import script as opendss_script

pytest.importorskip("dss")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("name", "nodes"), [("13", 41), ("37", 117), ("123", 278), ("8500", 8531)])
def test_ieee_feeders_agree_with_opendss_with_and_without_pv(data, engine, name, nodes):
    path = data / "feeders" / IEEE[name]
    feeder = read(OpenDssReader, path)
    settle(engine, path)
    plain = voltages(feeder)
    assert len(plain) == nodes == engine.ActiveCircuit.NumNodes
    without = abs(plain - engine_voltages(engine, feeder)).max()

    feeder, der = with_pv(feeder, 120 if name == "8500" else 1500)
    for k, node in enumerate(feeder.ders.names):
        engine.ActiveCircuit.SetActiveBus(node.split(".")[0])
        kv, delta = engine.ActiveCircuit.ActiveBus.kVBase, node.count(".") == 2
        engine.Text.Command = (
            f"new generator.pv{k} phases=1 bus1={node} conn={'delta' if delta else 'wye'} "
            f"kv={kv * (3**0.5 if delta else 1)} kw={der[k]} kvar={der[-1]} vminpu=0.5 vmaxpu=2"
        )
    engine.Text.Command = "solve"
    sunny = voltages(feeder, der)
    added = abs(sunny - engine_voltages(engine, feeder)).max()
    print(f"IEEE {name}: {without:.1e} pu without PV, {added:.1e} pu with")
    assert abs(sunny - plain).max() > 0.01
    assert max(without, added) < 1e-6


def test_three_wire_parts_are_measured_line_to_line(data):
    names = read(OpenDssReader, data / "feeders" / IEEE["37"]).nodes.names
    assert {"701.1.2", "701.2.3", "701.3.1", "775.1.2", "sourcebus.1"} <= set(names)
    names = read(OpenDssReader, data / "feeders" / IEEE["123"]).nodes.names
    assert [name for name in names if name.count(".") == 2] == ["610.1.2", "610.2.3", "610.3.1"]


@pytest.mark.parametrize("pu", [0.75, 0.93, 0.99, 1.1])
@pytest.mark.parametrize(
    "model", ["1", "2", "3", "4", "4 cvrwatts=0.7 cvrvars=3", "5", "8 zipv=[.2 .3 .5 .6 .5 -.1 0]"]
)
def test_load_models_draw_what_opendss_draws(tmp_path, engine, model, pu):
    path = written(
        tmp_path,
        f"""new circuit.c basekv=4.16 pu={pu} r1=0 x1=1e-4 r0=0 x0=1e-4
        new load.wye bus1=sourcebus kv=4.16 kw=100 kvar=40 model={model}
        new load.delta bus1=sourcebus.2.3 phases=1 conn=delta kv=4.16 kw=50 pf=0.9 model={model}
        new load.steady bus1=sourcebus.1.2 phases=2 kv=4.16 kw=20 status=fixed model={model}
        set loadmult=0.8 voltagebases=[4.16]
        calcv""",
    )
    feeder = read(OpenDssReader, path)
    settle(engine, path)
    assert solve(feeder)[-2:] == pytest.approx(-engine.ActiveCircuit.TotalPower, abs=1e-3)
    assert feeder.loads.fixed.tolist() == [n.startswith("steady") for n in feeder.loads.names]


def test_pv_systems_become_inverters(tmp_path):
    pv = """new pvsystem.farm bus1=far kv=12.47 kva=900 pmpp=900
    new pvsystem.roof bus1=mid.1.3 phases=1 conn=delta kv=12.47 kva=50 pmpp=50
    new pvsystem.planned bus1=far kv=12.47 kva=900 enabled=no"""
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + pv))
    assert feeder.ders.names == ("farm.1", "farm.2", "farm.3", "roof")
    assert feeder.ders.rating_kva.tolist() == [300, 300, 300, 50]
    assert feeder.conductors[feeder.ders.minus[3]] == "mid.3"


def test_slack_voltage_lengths_and_neutrals(tmp_path):
    four_wire = """new transformer.lv buses=[far lv.1.2.3.4] conns=[delta wye] kvs=[12.47 .48]
    new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=0.5 x=0
    new load.lv bus1=lv.1.4 phases=1 kv=.277 kw=30"""
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + four_wire), slack_pu=1.03)
    assert abs(feeder.slack_pu) == pytest.approx([1.03] * 3)
    assert set(feeder.terminals.length_m) == {0, 2000, 3000}
    assert "lv.4" in feeder.conductors
    assert feeder.nodes.names[-3:] == ("lv.1", "lv.2", "lv.3")


def test_reading_has_no_side_effects(tmp_path, monkeypatch):
    folder, elsewhere = tmp_path / "My Feeder", tmp_path / "elsewhere"
    (folder / "Parts").mkdir(parents=True)
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    expected = voltages(read(OpenDssReader, written(tmp_path, REGULATED)))
    written(folder / "Parts", "1\n2\n", "shape.csv")
    written(
        folder / "Parts",
        REGULATED + "new loadshape.s npts=2 mult=(file=SHAPE.csv) action=dblsave",
        "Circuit.DSS",
    )
    master = folder / "master.dss"
    master.write_bytes(
        """! Réseau d'été
        Redirect "parts\\circuit.dss" // a comment
        /* show everything
        new load.unwanted bus1=far kw=1000 */
        new energymeter.m element=line.a
        RegControl.reg.debugtrace=yes
        Set DemandInterval=true TraceControl=yes Log=yes Recorder=yes Editor=notepad
        Solve mode=snap
        Show Voltages LN Nodes
        exp voltages
        Plot Circuit
        Save Circuit dir=copy
        BusCoords missing.csv""".replace("\n", "\r\n").encode("cp1252")
    )
    before = sorted(tmp_path.rglob("*"))
    folder.chmod(0o555)
    try:
        assert voltages(read(OpenDssReader, master)) == pytest.approx(expected, abs=1e-9)
    finally:
        folder.chmod(0o755)
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(elsewhere)


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ("new generator.g bus1=far kv=12.47 kw=200 pf=0.9", "solved power.*Generator.g"),
        ("new storage.s bus1=far kv=12.47 kwrated=50 %idlingkw=3", r"Storage.s \(%idlingkw=3"),
        ("new pvsystem.p bus1=far kv=12.47 pf=-0.9", r"reactive power.*PVSystem.p \(pf=-0.9"),
        ("new pvsystem.p bus1=far kv=12.47 kvarmax=50", r"not modelled.*\(kvarmax=50"),
        ("load.one.vlowpu=0.4", r"Load.one \(vlowpu=0.4"),
        ("set hour=12", "sets the clock.*hour=12"),
        ("set year=3", "ignored: year=3"),
        ("set seasonrating=yes", "ignored: seasonrating"),
        ("new fuse.f monitoredobj=line.a ratedcurrent=900", "do not act.*Fuse.f"),
        ("load.one.model=7", "6 and 7.*Load.one"),
        ("set mode=daily", "ignored: mode=daily"),
        ("new line.x bus1=p bus2=q", r"no path to a source.*p\.1"),
        ("new line.x bus1=far bus2=q\nopen line.x term=1", r"no path to a source.*q\.1"),
    ],
)
def test_what_is_simplified_is_named(tmp_path, extra, named):
    with pytest.warns(UserWarning, match=named) as caught:
        read(OpenDssReader, written(tmp_path, REGULATED + extra))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("setting", "named"), [("irradiance=.5", "(irradiance=0.5"), ("kva=100 pmpp=80", "Pmpp")]
)
def test_what_another_sun_replaces_is_named_only_under_another_sun(tmp_path, setting, named):
    path = written(tmp_path, f"{REGULATED}new pvsystem.p bus1=far kv=12.47 {setting}")
    said = warnings_under("clouds", path)
    assert named in said and 'plugin = "feeder"' in said and "PVSystem.p" in said
    assert "PVSystem.p" not in warnings_under("feeder", path)


def test_a_disagreement_with_the_engine_is_reported(tmp_path):
    path = written(tmp_path, REGULATED + "edit load.three model=6 vminpu=1.2 vmaxpu=1.3")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(OpenDssReader, path)
    assert any("differ from OpenDSS's" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REGULATED + "new line.c bus1=far linecode=nothing", r"line 12: OpenDSS says.*nothing"),
        (REGULATED + "redirect gone.dss", "line 12: there is no gone.dss"),
        (REGULATED + "redirect feeder.dss", "line 12: feeder.dss redirects to itself"),
        (REGULATED + "DOScmd dir", "line 12: the command 'doscmd' is not run"),
        (REGULATED + "frobnicate", "line 12: 'frobnicate' is not an OpenDSS command"),
        (REGULATED + "new generator.g bus1=far usermodel=x.dll", "line 12: usermodel would load"),
        (REGULATED + "new isource.i bus1=far amps=3", "Isource.i cannot be modelled"),
        (REGULATED.partition("Set Volt")[0], "no base voltage"),
        ("! nothing\n", "no `New Circuit`"),
    ],
)
def test_refusals_name_the_place(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=f"feeder.dss.*{message}"):
        read(OpenDssReader, written(tmp_path, text))


def test_one_script_does_not_affect_the_next(tmp_path):
    before = voltages(read(OpenDssReader, written(tmp_path, REGULATED)))
    fifty = REGULATED.replace("Clear", "Set DefaultBaseFrequency=50")
    assert (voltages(read(OpenDssReader, written(tmp_path, fifty))) != before).any()
    assert (voltages(read(OpenDssReader, written(tmp_path, REGULATED))) == before).all()


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(opendss_script, "MAX_BYTES", 100)
    with pytest.raises(cosim.InputError, match="the limit is"):
        read(OpenDssReader, written(tmp_path, REGULATED))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(cosim.InputError, match=r"gridcosim\[opendss\]"):
        read(OpenDssReader, written(tmp_path, REGULATED))
