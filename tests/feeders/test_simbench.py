"""SimBench's profiles: on a network made here, and on SimBench's own grids."""

import copy

import numpy as np
import pytest

import cosim

pp = pytest.importorskip("pandapower")
pd = pytest.importorskip("pandas")
OWN = {"solar": {"plugin": "feeder"}, "load": {"plugin": "feeder"}}


@pytest.fixture(scope="module")
def small():
    """Three days over the change to summer time. Each profile is its row's number over 1000."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.1, "NAYY 4x150 SE")
    pp.create_load(net, 1, 0.01, 0.004, profile="H0", scaling=0.5)
    pp.create_sgen(net, 1, 0.02, sn_mva=0.02, type="PV", profile="PV1")
    pp.create_storage(net, 1, -0.003, 0.01, profile="S")
    stamps = pd.date_range("2016-03-26", periods=284, freq="15min", tz="Europe/Berlin")
    time, ramp = stamps.strftime("%d.%m.%Y %H:%M"), np.arange(284) / 1000
    net.profiles = {
        "load": pd.DataFrame({"time": time, "H0_pload": ramp, "H0_qload": -ramp}),
        "renewables": pd.DataFrame({"time": time, "PV1": ramp}),
        "storage": pd.DataFrame({"time": time, "S": ramp}),
    }
    return net


def run(source, day, profiles=OWN, controllers=("none",), **time):
    scenario = {"name": "day", "time": time, "feeder": {"source": source, "day": day}}
    scenario |= {"profiles": profiles, "cost": {"base_kva": "auto"}}
    return cosim.run(scenario, "day.h5", controllers=controllers, force=True, jobs=1)


@pytest.mark.filterwarnings("error")
def test_a_day_begins_at_its_own_midnight_in_a_file_as_in_the_object(small, folder):
    pp.to_json(small, "net.json")
    for source in (small, "net.json"):
        trace = run(source, "2016-03-28", start="01:00", duration="15min", step="5min")
        row = (96 + 92 + 4 + np.arange(3)[:, None] / 3) / 1000
        assert trace.read("load_p_kw").values == pytest.approx(row * [5, -3])
        assert trace.read("load_q_kvar").values == pytest.approx(row * [-2, 0])
        assert trace.read("p_available_kw").values == pytest.approx(row * 20)


def test_times_and_values_that_the_profiles_lack_are_refused(small, folder):
    with pytest.raises(cosim.InputError, match="run from 2016-03-26 to 2016-03-28"):
        run(small, "2024-06-21")
    with pytest.raises(cosim.InputError, match="cover only 00:00:00 to 24:00:00"):
        run(small, "2016-03-28", duration="25h", step="1h")
    holed = copy.deepcopy(small)
    holed.profiles["load"].loc[7, "H0_qload"] = np.nan
    with pytest.raises(cosim.InputError, match="no 'H0_qload' in row 7"):
        run(holed, "2016-03-28")


def test_profiles_that_a_default_replaces_are_pointed_out(small, folder):
    with pytest.warns(UserWarning, match=r"not used for sgen 0.*\[profiles.solar\]"):
        run(small, "2016-03-28", {"load": OWN["load"]}, duration="1s")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", ["1-LV-rural1--2-sw", "1-MV-rural--2-sw"])
def test_a_simbench_day_agrees_with_pandapower(code, folder):
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net(code)
    trace = run(net, "2016-06-21", step="15min")
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    rows = np.flatnonzero(net.profiles["load"].time.str.startswith("21.06.2016"))
    voltage, loading = [], []
    for row in rows:
        for (table, column), values in absolute.items():
            if len(net[table]):
                net[table][column] = values.loc[row]
        pp.runpp(net, numba=False)
        voltage.append(net.res_bus.vm_pu.to_numpy(copy=True))
        loading.append(max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()))
    error = abs(trace.read("voltage_pu").values - voltage).max()
    print(f"{code}: {error:.1e} pu")
    assert error < 1e-5
    assert 100 * trace.read("loading_max_pu").values == pytest.approx(loading, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_rural_summer_day_is_held_within_both_limits_on_defaults(folder):
    net = pytest.importorskip("simbench").get_simbench_net("1-LV-rural1--2-sw")
    scenario = {"feeder": {"source": net, "day": "2016-06-21"}, "profiles": OWN}
    scenario |= {"limits": {"loading_pu": 1}, "record": {"every": "1min"}}
    free, *controlled = cosim.run(scenario, "day.h5", jobs=1).metrics()
    assert free["loading_max_pu"] > 2 and free["v_max_pu"] > 1.07
    for row in controlled:
        print(row["controller"], row["loading_max_pu"], row["v_max_pu"])
        assert row["loading_max_pu"] < 1.005 and row["v_max_pu"] < 1.051
