import numpy as np
import pytest
from tools import feeder_of, last

import cosim

pytestmark = pytest.mark.filterwarnings("ignore:.*(do not act|load shapes|default)")

NETWORK = """new circuit.c basekv=11 pu=1.04 bus1=s mvasc3=150 mvasc1=160
new line.l bus1=s bus2=b r1=0.25 x1=0.5 r0=0.6 x0=1.6 length=5 units=km
new load.shop phases=1 bus1=b.2 kv=6.35 kw=700 kvar=200 vminpu=0.8 vmaxpu=1.3
"""
PV = "new pvsystem.{} bus1={} phases={} kv={} kva={kva} pmpp={kva} irradiance=0.8 vmaxpu=1.3\n"
CONTROL = """new xycurve.b npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]
new invcontrol.all mode=voltvar vvc_curve1=b refreactivepower=varmax varchangetolerance=1e-5
set maxcontroliter=1000 tolerance=1e-8
"""
END = "set voltagebases=[11]\ncalcv\nsolve\n"
WHOLE = PV.format("roof", "b", 3, 11, kva=2400)
BANK = "".join(PV.format(f"roof{k}", f"b.{k}", 1, 6.35085, kva=800) for k in (1, 2, 3))


def settled(run, folder, script, options=None, **feeder):
    (folder / "f.dss").write_text(NETWORK + script + END)
    profiles = {k: {"plugin": "constant", "value": v} for k, v in (("solar", 0.8), ("load", 1))}
    scenario = {"feeder": {"source": "f.dss", **feeder}, "profiles": profiles}
    trace = run({"rule": {"plugin": "volt_var", **(options or {})}}, "1min", scenario)
    assert cosim.replay(trace.path).exact
    return last(trace, "der_q_kvar")[0]


@pytest.mark.parametrize("systems", [WHOLE, BANK, WHOLE + PV.format("x", "b.3", 1, 6.35, kva=99)])
def test_it_agrees_with_invcontrol(run, folder, systems):
    dss = pytest.importorskip("dss")
    found, engine = settled(run, folder, systems), dss.DSS.NewContext()
    engine.Text.Commands((NETWORK + systems + CONTROL + END).splitlines())
    element, expected = engine.ActiveCircuit.ActiveCktElement, []
    for _ in engine.ActiveCircuit.PVSystems:
        expected += list(-element.Powers[1 : 2 * element.NumPhases : 2])
    assert found == pytest.approx(expected, abs=0.1)
    assert min(expected) < -50


def test_added_inverters_are_the_units_that_the_scenario_lists(run, folder):
    pytest.importorskip("dss")
    whole, bank = settled(run, folder, WHOLE), settled(run, folder, BANK)
    assert np.ptp(whole) == 0 and np.ptp(bank) > 100
    single = [{"bus": f"b.{phase}", "rating_kva": 800} for phase in (1, 2, 3)]
    three = [{"bus": "b", "rating_kva": 2400}]
    assert settled(run, folder, "", ders=three) == pytest.approx(whole, abs=0.01)
    assert settled(run, folder, "", ders=single) == pytest.approx(bank, abs=0.01)
    assert settled(run, folder, WHOLE, {"each_phase": True}) == pytest.approx(bank, abs=0.01)

    feeder = feeder_of(source="f.dss", ders=[single[0], *three, *three, single[2]])
    assert feeder.der_units == ("roof",) * 3 + ("b.1", *["b"] * 3, *["b#2"] * 3, "b.3")
