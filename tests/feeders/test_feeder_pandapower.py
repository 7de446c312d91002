import copy
import json
import sys

import pytest
from feeder_tools import read, solve, voltages, written

import cosim
from cosim_plugins.feeders import PandapowerReader, pandapower_json

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")


@pytest.fixture(scope="module")
def cigre_mv():
    return networks.create_cigre_network_mv("pv_wind")


@pytest.fixture
def net(cigre_mv):
    return copy.deepcopy(cigre_mv)


def assert_agrees(net, source):
    feeder = read(PandapowerReader, source, sgens="fixed")
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    error = abs(voltages(feeder) - net.res_bus.vm_pu.dropna().to_numpy()).max()
    print(f"{len(feeder.nodes)} buses: {error:.1e} pu")
    assert error < 1e-8
    head = 1000 * net.res_ext_grid[["p_mw", "q_mvar"]].sum().to_numpy()
    assert solve(feeder)[-2:] == pytest.approx(head, abs=0.01)
    return feeder


def test_cigre_mv_agrees_as_an_object_which_is_left_unchanged(net, cigre_mv):
    read(PandapowerReader, net, slack_pu=1.0, sgens="fixed")
    assert pp.to_json(net) == pp.to_json(cigre_mv)
    assert assert_agrees(net, net).terminals.length_m.max() == 4890


def test_cigre_lv_agrees_as_a_file(tmp_path):
    net = networks.create_cigre_network_lv()
    pp.to_json(net, tmp_path / "lv.json")
    assert len(assert_agrees(net, tmp_path / "lv.json").nodes) == 44


def test_taps_switches_shunts_and_other_loads_agree(net, tmp_path):
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_pos", "tap_step_percent", "pfe_kw"]] = 0, -2, 1.5, 20.0
    net.trafo["i0_percent"] = 0.2
    net.switch.loc[net.switch.index[0], "closed"] = False
    net.switch.loc[net.switch.index[1:3], "closed"] = True
    net.load["scaling"] = 0.7
    joined, third, low, off = pp.create_buses(net, 4, [20, 10, 0.4, 20])
    pp.create_switch(net, 5, joined, "b")
    pp.create_switch(net, 5, off, "b", closed=False)
    pp.create_transformer3w_from_parameters(
        net, joined, third, low, 20, 10, 0.4, 2, 1, 1, 6, 6, 6, 0.3, 0.3, 0.3, 1, 0.1
    )
    pp.create_load(net, third, 0.3, 0.1, const_z_p_percent=30, const_i_q_percent=60)
    pp.create_load(net, off, 0.3)
    pp.create_shunt(net, 7, -0.4)
    pp.create_storage(net, low, 0.1, 1)
    pp.to_json(net, tmp_path / "net.json")
    with pytest.warns(UserWarning) as caught:
        feeder = read(PandapowerReader, tmp_path / "net.json", sgens="fixed")
    assert [str(w.message).rpartition(": ")[2] for w in caught] == ["storage 0", str(off)]
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    assert voltages(feeder) == pytest.approx(net.res_bus.vm_pu.dropna().to_numpy(), abs=1e-8)


def test_static_generators_become_inverters(net):
    with pytest.warns(UserWarning, match="not marked PV.*sgen 8"):
        feeder = read(PandapowerReader, net, slack_pu=1.01)
    assert feeder.ders.rating_kva == pytest.approx(1000 * net.sgen.sn_mva.to_numpy())
    assert feeder.bus[feeder.ders.plus[0]] == "Bus 3"
    assert voltages(feeder)[0] == pytest.approx(1.01)


def test_what_is_not_modelled_is_refused(net):
    pp.create_gen(net, 5, 0.1)
    with pytest.raises(cosim.InputError, match="not modelled: gen 0"):
        read(PandapowerReader, net)
    net.gen["in_service"] = net.ext_grid["in_service"] = False
    with pytest.raises(cosim.InputError, match="no slack bus"):
        read(PandapowerReader, net)


def test_a_file_cannot_import_a_module(net, tmp_path, monkeypatch):
    written(tmp_path, "class Thing: pass", "named_by_the_file.py")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    net.load["note"] = [thing] * len(net.load)
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = thing
    assert_agrees(net, written(tmp_path, json.dumps(saved), "net.json"))
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("text", "message"), [('{\n"a": }', "line 2: Expecting value"), ("[1]", "is not a network")]
)
def test_other_json_is_refused(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        read(PandapowerReader, written(tmp_path, text, "net.json"))


def test_size_limit(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(pandapower_json.MAX_BYTES + 1)
    with pytest.raises(cosim.InputError, match="the limit is 200 MB"):
        read(PandapowerReader, tmp_path / "huge.json")
