"""Format 1, written by hand from docs/trace-format.md and with none of cosim's writer.

Released files look like this. A later format must still open it, so never edit this layout.
"""

import h5py
import numpy as np
import pytest

import cosim

SCENARIO = """
name = "by hand"
seed = 3
[time]
start = "12:00:00"
duration = "4s"
step = "2s"
[feeder]
source = "/gone/lines.csv"
[grid]
plugin = "ac"
[limits]
v_min_pu = 0.95
v_max_pu = 1.05
[cost]
base_kva = 1000.0
curtailment = 3.0
reactive = 1.0
reactive_l1 = 0.1
[sensors]
voltage_noise_pu = 0.0
power_noise_kw = 0.0
[network]
delay = "0s"
jitter = "0s"
loss = 0.0
outages = []
[record]
[profiles.solar]
plugin = "csv"
path = "/gone/sun.csv"
[controllers.free]
plugin = "none"
period = "2s"
"""
# One line of conductance G. Injecting P = G v (v − 1) at its far end gives the voltage v there.
G = 10_000.0
V = np.array([1.02, 1.06])
P = G * V * (V - 1)
ZERO = np.zeros(2)
SCALES = {
    "time_s": [43_200.0, 43_202.0],
    "node": ["a", "b"],
    "der": ["roof"],
    "load": ["house"],
    "area": ["head"],
    "feeder/conductor": ["a", "b"],
    "feeder/slack": [0],
    "feeder/terminal": [0, 1],
    "feeder/entry": [0, 1, 2, 3],
}
DATASETS = {
    ("node",): {
        "feeder/node_plus": [0, 1],
        "feeder/node_minus": [-1, -1],
        "feeder/node_rated_pu": [1.0, 1.0],
        "runs/free/node_v_max_pu": [1.0, 1.06],
        "runs/free/node_v_min_pu": [1.0, 1.02],
    },
    ("der",): {"feeder/der_plus": [1], "feeder/der_minus": [-1], "feeder/der_rating_kva": [900.0]},
    ("load",): {
        "feeder/load_plus": [1],
        "feeder/load_minus": [-1],
        "feeder/load_p_kw": [10.0],
        "feeder/load_q_kvar": [0.0],
        "feeder/load_rated_pu": [1.0],
        "feeder/load_p_exponent": [0.0],
        "feeder/load_q_exponent": [0.0],
        "feeder/load_edge_exponent": [0.0],
        "feeder/load_v_min_pu": [0.0],
        "feeder/load_v_max_pu": [np.inf],
        "feeder/load_fixed": [0],
    },
    ("feeder/conductor",): {
        "feeder/conductor_bus": ["a", "b"],
        "feeder/conductor_area": ["head", "head"],
    },
    ("feeder/slack",): {"feeder/slack_real_pu": [1.0], "feeder/slack_imag_pu": [0.0]},
    ("feeder/terminal",): {
        "feeder/terminal_conductor": [0, 1],
        "feeder/terminal_branch": [0, 0],
        "feeder/terminal_length_m": [50.0, 50.0],
    },
    ("feeder/entry",): {
        "feeder/entry_terminal": [0, 0, 1, 1],
        "feeder/entry_conductor": [0, 1, 0, 1],
        "feeder/entry_real": [G, -G, -G, G],
        "feeder/entry_imag": [0.0, 0.0, 0.0, 0.0],
    },
    ("time_s",): {
        "inputs/head_setpoint_kw": [np.nan, -590.0],
        "runs/free/head_p_kw": -G * (V - 1),
        "runs/free/head_q_kvar": ZERO,
        "runs/free/measured_head_p_kw": -G * (V - 1),
        "runs/free/violation_pu": [0.0, 0.01],
        "runs/free/v_max_pu": V,
        "runs/free/v_min_pu": [1.0, 1.0],
        "runs/free/curtailed_kw": ZERO,
        "runs/free/reactive_kvar": ZERO,
        "runs/free/cost": ZERO,
    },
    ("time_s", "node"): {
        "runs/free/voltage_pu": np.c_[[1, 1], V],
        "runs/free/measured_voltage_pu": np.c_[[1, 1], V],
    },
    ("time_s", "der"): {
        "inputs/p_available_kw": P[:, None] + 10,
        "runs/free/der_p_kw": P[:, None] + 10,
        "runs/free/der_q_kvar": ZERO[:, None],
        "runs/free/command_p_kw": [[900.0], [900.0]],
        "runs/free/command_q_kvar": ZERO[:, None],
    },
    ("time_s", "load"): {"inputs/load_p_kw": [[10.0], [10.0]], "inputs/load_q_kvar": ZERO[:, None]},
}


@pytest.fixture
def stored(folder):
    with h5py.File("old.h5", "w", libver=("earliest", "v108")) as file:
        file.attrs.update(format_version=1, status="complete", seed=3, cosim_version="0.1.0")
        file.attrs.update(plugin_versions='{"controller none": "0.1.0"}', environment="{}")
        file["scenario"] = SCENARIO
        for name, values in SCALES.items():
            file[name] = values
            file[name].make_scale(name.rpartition("/")[2])
            file[name].attrs["units"] = "s" if name == "time_s" else "1"
        for axes, datasets in DATASETS.items():
            for name, values in datasets.items():
                file[name] = np.float32(values) if axes[0] == "time_s" else values
                units = {"pu": "pu", "kw": "kW", "kvar": "kvar", "kva": "kVA", "m": "m"}
                file[name].attrs["units"] = units.get(name.rpartition("_")[2], "1")
                for dimension, axis in zip(file[name].dims, axes, strict=True):
                    dimension.attach_scale(file[axis])
        file["runs/free"].attrs.update(status="complete", plugin="none")
        file.create_group("runs/free/diagnostics")
    return cosim.load("old.h5")


def test_it_reads(stored):
    assert (stored.status, stored.controllers, stored.nodes) == ("complete", ("free",), ("a", "b"))
    assert stored.read("voltage_pu", node="b", start="12:00:01").values == pytest.approx([1.06])
    expected = {
        "violation_pu_s": 0.02,
        "time_outside_s": 2,
        "head_rms_error_kw": 10,
        "mean_cost": 0,
    }
    metrics = cosim.compare(stored)[0]
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)


def test_it_replays_reports_and_exports(stored):
    again = cosim.replay(stored.path, add=["volt_var"]).trace
    assert again.read("voltage_pu", "free", node="b").values == pytest.approx(V)
    assert "by hand" in cosim.report(stored.path).read_text("utf-8")
    cosim.export(stored.path, "old.csv")
    assert "1.06" in stored.path.with_suffix(".csv").read_text("utf-8-sig")
