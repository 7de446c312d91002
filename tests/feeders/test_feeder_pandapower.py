import copy
import json
import sys
import warnings

import pytest
from feeder_tools import read, solve, voltages, warnings_under, written

import cosim
from cosim_plugins.feeders import PandapowerReader
from cosim_plugins.feeders.pandapower import json_file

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
    assert [str(w.message).rpartition(": ")[2] for w in caught] == [str(off)]
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    assert voltages(feeder) == pytest.approx(net.res_bus.vm_pu.dropna().to_numpy(), abs=1e-8)


def test_static_generators_become_inverters(net):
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
        file.truncate(json_file.MAX_BYTES + 1)
    with pytest.raises(cosim.InputError, match="the limit is 200 MB"):
        read(PandapowerReader, tmp_path / "huge.json")


ONE = {"plugin": "constant", "value": 1}


def run(source, *events, **tables):
    """Two rows at nominal load. The events happen at the second."""
    scenario = {
        "name": "net",
        "time": {"duration": "2s"},
        "feeder": {"source": source, "sgens": "fixed"},
        "profiles": {"load": ONE},
        "events": [{"at": "00:00:01"} | event for event in events],
    }
    return cosim.run(scenario | tables, "net.h5", controllers=["none"], force=True)


def assert_row_agrees(trace, row, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert trace.read("voltage_pu").values[row] == pytest.approx(net.res_bus.vm_pu, abs=3e-7)
    losses_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert trace.read("losses_kw").values[row] == pytest.approx(1000 * losses_mw, abs=0.002)
    percent = max([*net.res_line.loading_percent.dropna(), *net.res_trafo.loading_percent])
    assert trace.read("loading_max_pu").values[row] == pytest.approx(percent / 100, abs=1e-6)
    return 1000 * losses_mw


@pytest.mark.filterwarnings("ignore:.*overload")
@pytest.mark.parametrize(
    ("grid", "tie", "cut"), [("ac", "S1", "Line 3-8"), ("opendss", "line 14-8", "line 9")]
)
def test_cigre_mv_has_its_losses_and_loading_before_and_after_switching(
    net, folder, grid, tie, cut
):
    trace = run(net, {"close": tie, "open": cut}, grid={"plugin": grid})
    losses_kw = [assert_row_agrees(trace, 0, net)]
    net.switch.loc[net.switch.name == "S1", "closed"] = True
    net.line.loc[net.line.name == "Line 3-8", "in_service"] = False
    losses_kw.append(assert_row_agrees(trace, 1, net))
    assert trace.metrics()[0]["losses_kwh"] == pytest.approx(sum(losses_kw) / 3600, rel=1e-5)
    assert cosim.replay("net.h5").exact


def test_closed_switches_open_and_open_ones_close(net, folder):
    spare = pp.create_bus(net, 20, name="Spare")
    net.line.loc[net.line.name == "Line 3-8", "to_bus"] = spare
    coupler = pp.create_switch(net, 8, spare, "b", name="Coupler")
    tie = pp.create_switch(net, 7, 14, "b", closed=False, name="Tie")
    breaker = pp.create_switch(net, 9, net.line.index[net.line.name == "Line 9-10"][0], "l")
    trace = run(net, {"open": ["coupler", f"switch {breaker}"], "close": ["Tie", "S3"]})
    assert_row_agrees(trace, 0, net)
    net.switch.loc[[coupler, breaker], "closed"] = False
    net.switch.loc[[tie, *net.switch.index[net.switch.name == "S3"]], "closed"] = True
    assert_row_agrees(trace, 1, net)


def test_a_third_state_of_a_line_is_refused(net, folder):
    with pytest.raises(cosim.InputError, match=r"switches of 'Line 6-7' \(switch 0, S2\) apart"):
        run(net, {"open": "switch 0"})


@pytest.mark.filterwarnings("ignore:.*overload")
def test_case33bw_closes_its_ties_and_has_only_default_ratings(folder):
    net = networks.case33bw()
    opened, closed = [6, 8, 13, 31], [32, 33, 34, 35]
    event = {"open": [f"line {k}" for k in opened], "close": [f"line {k}" for k in closed]}
    assert read(PandapowerReader, net).branches.rating_is_default.all()
    trace = run(net, event)
    net.line.loc[opened, "in_service"], net.line.loc[closed, "in_service"] = False, True
    assert assert_row_agrees(trace, 1, net) == pytest.approx(139.55, abs=0.005)


def test_nullable_columns_are_read_as_plain_ones(net, tmp_path):
    nullable = copy.deepcopy(net)
    for table in ("bus", "line", "load", "sgen", "switch", "trafo"):
        nullable[table] = net[table].convert_dtypes()
    pp.to_json(nullable, tmp_path / "net.json")
    assert_agrees(net, nullable)
    assert_agrees(net, tmp_path / "net.json")
    nullable.line.loc[3, "in_service"] = None
    with pytest.raises(cosim.InputError, match="line 3 has no in_service"):
        read(PandapowerReader, nullable)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_file_keeps_an_impedance_that_depends_on_the_tap(net, tmp_path):
    curve = pp.control.SplineCharacteristic(net, [-2, 0, 2], [11, 14, 15])
    net.trafo = net.trafo.drop(
        columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore"
    )
    net.trafo[["tap_pos", "tap_dependent_impedance"]] = 1.0, True
    net.trafo["vk_percent_characteristic"] = curve.index
    pp.to_json(net, tmp_path / "net.json")
    assert_agrees(net, tmp_path / "net.json")


def test_a_line_may_lack_reactance_but_not_impedance(net):
    pp.runpp(net, numba=False)
    net.line.loc[2, "x_ohm_per_km"] = 0.0
    with warnings.catch_warnings(action="error"):
        feeder = read(PandapowerReader, net, sgens="fixed")
    pp.runpp(net, numba=False, init="results", tolerance_mva=1e-10)
    assert voltages(feeder) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    net.line.loc[2, "length_km"] = 0.0
    with pytest.raises(cosim.InputError, match="impedance of line 2 is zero"):
        read(PandapowerReader, net)


def test_the_network_s_own_options_count(net):
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    net.trafo[["pfe_kw", "i0_percent"]] = 50.0, 2.0
    pp.set_user_pf_options(net, voltage_depend_loads=False, trafo_model="pi", init="dc")
    with warnings.catch_warnings(action="error"):
        assert_agrees(net, net)


def test_what_is_dropped_is_named(net):
    net.sgen.loc[1, "q_mvar"], net.sgen.loc[2, "p_mw"] = 0.01, 1
    net.load["cvr_factor"] = 0.7
    net.sgen["max_p_mw"] = 0.0
    pp.set_user_pf_options(net, enforce_p_lims=True, tdpf=False)
    with pytest.warns(UserWarning) as caught:
        read(PandapowerReader, net)
    said = {str(w.message).rpartition(": ")[2]: str(w.message) for w in caught}
    assert said.keys() == {"load.cvr_factor", "enforce_p_lims", "sgen 1", "sgen 2", "Bus 7"}
    assert "q_mvar" in said["sgen 1"]
    assert "differ from pandapower's" in said["Bus 7"]


def test_what_another_sun_replaces_is_named_only_under_another_sun(net):
    net.sgen.loc[0, "scaling"] = 0.5
    said = warnings_under("clouds", net)
    assert 'plugin = "feeder", the sun replaces the scaling of: sgen 0' in said
    assert "not marked PV, but follow the sun: sgen 8" in said
    assert "sgen" not in warnings_under("feeder", net)


def test_storage_becomes_a_battery(net, folder):
    pp.create_storage(net, 5, -0.2, 0.4, soc_percent=25, min_e_mwh=0.04)
    with pytest.warns(UserWarning, match="one power day and night.*storage 0"):
        assert run(net).read("load_p_kw").values[0, -1] == -200
    trace = run(net, devices={"own": {"plugin": "battery", "from_feeder": True}})
    assert -200 not in trace.read("load_p_kw").values and trace.ders == ("own@Bus 5",)
    assert trace.read("der_energy_kwh").values[0, 0] == pytest.approx(100)
