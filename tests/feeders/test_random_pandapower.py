"""Random networks agree with pandapower, as read and after switching, or a message says why not."""

import copy
import os
import warnings

import numpy as np
import pytest
from feeder_tools import Plant, nominal_load

import cosim
from cosim.plugin.reader import ReaderContext
from cosim_plugins.feeders import PandapowerReader

pp = pytest.importorskip("pandapower")
pytest.importorskip("dss")
from random_networks import Draw  # noqa: E402

QUICK = 10
MANY = int(os.environ.get("COSIM_RANDOM_CASES", 300))
AGREEMENT_PU = 1e-6
CAUSES = ("pandapower averages", "user_pf_options are not followed")
"""The warnings that excuse a difference."""


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network()


def solved(net):
    net = copy.deepcopy(net)
    for start in ("auto", "flat"):
        try:
            pp.runpp(net, init=start, numba=False, tolerance_mva=1e-9, max_iteration=40)
            voltage = net._ppc["internal"].get("V", [1.0])  # With only a slack, it solves nothing.
            return net if np.abs(voltage).min() > 0.7 else None
        except (FloatingPointError, IndexError, NotImplementedError, pp.LoadflowNotConverged):
            pass
    return None


def generation(net, feeder):
    sgen = net.sgen.loc[[int(name.split()[1]) for name in feeder.ders.names]]
    return 1000 * np.r_[sgen.p_mw * sgen.scaling, sgen.q_mvar * sgen.scaling]


def assert_agrees(feeder, net, names):
    der, load, theirs = generation(net, feeder), nominal_load(feeder), net.res_bus.vm_pu.dropna()
    flow = cosim.PowerFlow(feeder, 1e-8)
    ours = flow.solve(der, load)[feeder.readings.voltage].copy()
    # After switching, no warning has said whether pandapower's averaging of loads matters.
    tolerance_pu = 1e-5 if feeder.loads.p_exponent.any() else AGREEMENT_PU
    assert ours == pytest.approx(theirs.to_numpy(), abs=tolerance_pu)

    terminals = feeder.terminals
    current = abs(terminals.admittance @ flow.voltage)
    loading = current / np.where(terminals.rating_kva > 0, terminals.rating_kva, np.inf)
    # pandapower's averaging of voltage dependence shows in flows before it does in voltages.
    for table in () if feeder.loads.p_exponent.any() else ("line", "trafo"):
        for index, percent in net[f"res_{table}"].loading_percent.dropna().items():
            if percent > 1e-3:
                (branch,) = feeder.find_branches.find(names[table, index][0])
                ours_percent = 100 * loading[terminals.branch == branch].max()
                assert ours_percent == pytest.approx(percent, abs=2e-3)
    try:
        plant = Plant(feeder)
    except cosim.InputError as error:
        assert "phase shift" in str(error)
    else:
        assert plant.solve(0.0, der, load)[: len(ours)] == pytest.approx(ours, abs=1e-5)
        plant.close()


def check(seed, empty, folder):
    """Returns how far the comparison went."""
    from cosim_plugins.feeders.pandapower.names import Names

    draw = Draw(seed, copy.deepcopy(empty))
    net = draw.network()
    if (before := solved(net)) is None:
        return "no solution"
    names, after, switching = Names(net).of, copy.deepcopy(net), ()
    if len(switches := draw.tie_switches if draw.chance(0.8) else net.switch.index):
        key = "switch", draw.one_of(switches)
        after.switch.loc[key[1], "closed"] = not net.switch.closed[key[1]]
        switching = ((draw.one_of(names[key]),),)
    elif len(spare := net.line.index[~net.line.in_service]):
        after.line.loc[spare[0], "in_service"] = True
        after.switch.loc[(net.switch.et == "l") & (net.switch.element == spare[0]), "closed"] = True
        switching = ((names["line", spare[0]][0],),)
    source = copy.deepcopy(net)
    if draw.chance(0.3):
        for table in ("bus", "line", "load", "sgen", "switch", "trafo"):
            source[table] = source[table].convert_dtypes()
    if draw.chance(0.3):
        pp.to_json(source, folder / "net.json")
        source = folder / "net.json"

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            context = ReaderContext(source, None, switching)
            feeder = PandapowerReader(PandapowerReader.Options(), context).read()
        except cosim.InputError as error:
            assert "the events work the switches" in str(error) or "has no lines" in str(error)
            return "refused"
    said = " ".join(str(warning.message) for warning in caught)
    if "voltages differ" in said:
        assert any(cause in said for cause in CAUSES)
        return "warned"
    assert "could not be checked" not in said
    assert_agrees(feeder, before, names)

    if (
        feeder.loads.p_exponent.any()
        and (net.switch.et[net.switch.closed != after.switch.closed] == "b").any()
    ):
        return "agreed"  # Joining buses changes what pandapower averages over.
    if any(cause in said for cause in CAUSES) or not switching or (after := solved(after)) is None:
        return "agreed"
    if not after.res_bus.vm_pu.isna().equals(before.res_bus.vm_pu.isna()):
        return "agreed"  # The switching makes an island, or feeds one.
    try:
        (branch,) = feeder.find_branches.find(switching[0][0])
    except cosim.InputError:  # A branch to a bus with no supply is left out with that bus.
        assert before.res_bus.vm_pu.isna().any()
        return "refused"
    switched = feeder.switched(np.arange(len(feeder.branches.names)) == branch)
    if switched.islands():
        return "agreed"
    assert_agrees(switched, after, names)
    return "switched"


@pytest.mark.filterwarnings("ignore")
def test_a_few_random_networks(empty, tmp_path):
    outcomes = [check(seed, empty, tmp_path) for seed in range(QUICK)]
    assert {"agreed", "switched"} <= set(outcomes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(QUICK, MANY))
def test_many_random_networks(seed, empty, tmp_path):
    print(check(seed, empty, tmp_path))
