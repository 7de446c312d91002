"""Voltages are measured, and inverters connected, as the customer is."""

import numpy as np
import pytest
from feeder_tools import REGULATED, read, settle, voltages, written

import cosim
from cosim_plugins.feeders import OpenDssReader

pytest.importorskip("dss")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STREET = """new circuit.t basekv=11 bus1=mv
new transformer.t buses=[mv lv.1.2.3.{star}] conns=[delta wye] kvs=[11 .4] kvas=[250 250] xhl=4
{earthing}
new line.l phases=4 bus1=lv.1.2.3.{star} bus2=h.1.2.3.4 length=.3
~ rmatrix=[.6|0 .6|0 0 .6|0 0 0 .6] xmatrix=[.1|0 .1|0 0 .1|0 0 0 .1] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new load.h phases=1 bus1=h.2.4 kv=.23 kw=6
set voltagebases=[11 .4]
calcv
"""
SPLIT = """new circuit.t basekv=12.47 pu=1.03 bus1=s
new transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
new line.drop phases=2 bus1=x.1.2 bus2=h.1.2 r1=.02 x1=.005 r0=.05 x0=.01
new load.l phases=1 bus1=h.1 kv=.12 kw=2
set voltagebases=[12.47 {base}]
calcv
"""


def first_row(path, bus, grid):
    """Each node's voltage with a 10 kW inverter at `bus`, and the inverters' names."""
    scenario = {
        "time": {"start": "12:00", "duration": "2s"},
        "feeder": {"source": str(path), "ders": [{"bus": bus, "rating_kva": 10}]},
        "grid": {"plugin": grid},
        "profiles": {kind: {"plugin": "constant", "value": 1.0} for kind in ("solar", "load")},
    }
    with cosim.Simulation(scenario) as sim:
        feeder = sim.context.feeder
        found = dict(zip(feeder.nodes.names, sim.observation.voltage_pu, strict=True))
    return found, feeder.ders.names


def volts_with_generator(engine, path, place):
    settle(engine, path)
    engine.Text.Command = f"new generator.pv phases=1 {place} kw=10 pf=1 vmaxpu=2"
    engine.Text.Command = "solve tolerance=1e-7"
    circuit = engine.ActiveCircuit
    return dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex), strict=True))


@pytest.mark.parametrize(("bus", "grid"), [("h.1", "ac"), ("h.1.4", "opendss")])
@pytest.mark.parametrize(
    ("star", "earthing"), [(0, ""), (4, "new reactor.e phases=1 bus1=lv.4 r=10 x=0"), (4, "")]
)
def test_the_neutral_is_the_reference_however_it_is_earthed(
    tmp_path, engine, star, earthing, bus, grid
):
    path = written(tmp_path, STREET.format(star=star, earthing=earthing))
    found, _ = first_row(path, bus, grid)
    volts = volts_with_generator(engine, path, "bus1=h.1.4 kv=.23")
    for phase in ("h.1", "h.2", "h.3"):
        assert found[phase] == pytest.approx(abs(volts[phase] - volts["h.4"]) / 230.94, abs=2e-6)
    assert found["h.1"] > 1.06
    assert ("h.1.2" in found) == (star == 4 and not earthing)


@pytest.mark.parametrize(("bus", "base", "leg_v"), [("h", 0.208, 120.089), ("h.1.2", 0.24, 120)])
def test_an_inverter_lies_across_both_legs_of_a_split_phase(tmp_path, engine, bus, base, leg_v):
    path = written(tmp_path, SPLIT.format(base=base))
    found, names = first_row(path, bus, "ac")
    volts = volts_with_generator(engine, path, "bus1=h.1.2 kv=.24")
    assert names == ("h.1.2",)
    assert found["h.1.2"] == pytest.approx(abs(volts["h.1"] - volts["h.2"]) / leg_v / 2, abs=2e-6)
    assert found["h.1"] == pytest.approx(abs(volts["h.1"]) / leg_v, abs=2e-6)


def test_a_base_that_does_not_fit_its_winding_is_named(tmp_path):
    with pytest.warns(UserWarning, match="VoltageBases does not fit.*: x"):
        read(OpenDssReader, written(tmp_path, SPLIT.format(base=0.24)))
    with pytest.warns(UserWarning, match="check VoltageBases.*: lv"):
        station = "new transformer.t buses=[far lv] kvs=[12.47 .4]\ncalcv"
        read(OpenDssReader, written(tmp_path, REGULATED + station))


@pytest.mark.parametrize("device", ["pvsystem.d kva=200 pmpp=200", "load.d kw=200"])
def test_a_star_on_an_unearthed_winding_runs(tmp_path, engine, device):
    extra = f"""load.one.enabled=no
    new transformer.t buses=[far d] conns=[wye delta] kvs=[12.47 .48] kvas=[300 300] xhl=5
    new {device} bus1=d kv=.48\ncalcv"""
    path = written(tmp_path, REGULATED + extra)
    with pytest.warns(UserWarning, match="so these are in delta"):
        feeder = read(OpenDssReader, path)
    settle(engine, path)
    engine.ActiveCircuit.SetActiveBus("d")
    expected = abs(engine.ActiveCircuit.ActiveBus.VLL.view(complex)) / 480
    der = np.r_[feeder.ders.rating_kva, 0 * feeder.ders.rating_kva]
    assert voltages(feeder, der)[-3:] == pytest.approx(expected, abs=1e-5)


def test_a_made_up_name_gives_way_to_the_owners(tmp_path):
    extra = "new load.three.1 phases=1 bus1=far.1 kv=7.2 kw=50"
    feeder = read(OpenDssReader, written(tmp_path, REGULATED + extra))
    assert feeder.loads.names == ("three.1#2", "three.2#2", "three.3#2", "one", "three.1")
    assert feeder.own.load_names["three.2#2"] == ("three", "load.three")
