"""A table's columns find loads by the names that their owner gave them."""

import warnings
from pathlib import Path

import pytest

import cosim

pp = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def net():
    """Loads 0, 1 and 2, of 100 kW each, are at buses 1, 2 and 3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    for k in range(3):
        pp.create_line(net, k, k + 1, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_load(net, k + 1, 0.1, 0.01, name=f"Load {k + 1}")
    pp.create_storage(net, 3, -0.04, 0.08, name="Cellar")
    return net


def powers(source, header, row, quantity="load", **options):
    Path("l.csv").write_text(f"time,{header}\n00:00,{row}\n01:00,{row}\n")
    profiles = {"load": {"plugin": "constant", "value": 1}}
    profiles[quantity] = {"plugin": "csv", "path": "l.csv", **options}
    scenario = {"feeder": {"source": source}, "profiles": profiles, "sensors": {"loads": True}}
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        cosim.Simulation(scenario | {"time": {"duration": "2s"}}) as sim,
    ):
        seen = sim.observation
    said = " ".join(str(w.message) for w in caught)
    return (seen.load_p_kw if quantity == "load" else seen.load_q_kvar).tolist(), said


@pytest.mark.parametrize(
    "header",
    ["Load 1,Load 2,Load 3", "load 0,load 1,load 2", "0,1,2", "1,2,3", "bus 1,bus 2,bus 3"],
)
def test_headers_that_fit_in_one_way_only(net, folder, header):
    assert powers(net, f"{header},cellar", "1,2,3,0.5") == ([100, 200, 300, -20], "")


def test_headers_that_fit_in_two_ways_are_questioned(net, folder):
    p_kw, said = powers(net, "0,1,2,3", "0,1,2,3")
    assert p_kw == [100, 200, 300, -40]
    assert "'1' is given to load 0, but could mean load 1" in said
    assert "keeps one power day and night, whatever its charge: storage 0" in said


def test_storage_beside_one_column_for_all_or_in_a_map(net, folder):
    assert powers(net, "homes,storage 0", "2,0") == ([200, 200, 200, 0], "")
    columns = {"Load 1": "a", "Load 2": "a", "Load 3": "b", "Cellar": "b"}
    assert powers(net, "a,b", "2,1", columns=columns) == ([200, 200, 100, -40], "")
    assert "as the only column it serves them all" in powers(net, "Load 3", "2")[1]


def test_q_has_columns_of_its_own(net, folder):
    assert powers(net, "0,1,2", "1,-2,3", "load_q")[0] == [10, -20, 30, 0]


def test_phases_share_their_load_s_column_and_scale_vouches_for_large_multiples(folder):
    pytest.importorskip("dss")
    Path("f.dss").write_text("""\
New Circuit.t basekv=0.4 bus1=s
New Line.a bus1=s bus2=h r1=0.05 x1=0.02 r0=0.05 x0=0.02 length=1
New Load.shop bus1=h phases=3 kv=0.4 kw=30
New Load.ev bus1=h phases=3 kv=0.4 kw=0.75
Set VoltageBases=[0.4]
CalcVoltageBases
""")
    for header in ("Shop,EV", "h,ev"):
        assert powers("f.dss", header, "0.5,24", scale=1)[0] == [5, 5, 5, 6, 6, 6]
    with pytest.raises(cosim.InputError, match="24 is not a multiple"):
        powers("f.dss", "shop,ev", "0.5,24")
