"""Large feeders: IEEE 123 and 8500 beside OpenDSS, and generated ones of growing size."""

from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import tomli_w

from benchmarks import peers
from benchmarks.work import (
    Recorded,
    command,
    data_folder,
    require_agreement,
    scenario,
    show,
    step_and_setup_s,
    timed_run,
)

REPEATS = 5
CONTROLLERS = ("double_smoothing", "proximal_admm", "multi_area_admm")
IEEE_123 = "feeders/123Bus/IEEE123Master.dss"
IEEE_123_RATINGS = {"66": 600, "83": 600, "95": 600, "114.1": 250, "104.3": 250}


def opendss_sections(master: Path, ratings_kva: dict[str, int]) -> dict[str, Any]:
    """The regulators are held at the taps of nominal load, so the load stays near that."""
    ders = [{"bus": bus, "rating_kva": kva} for bus, kva in ratings_kva.items()]
    feeder = {"source": str(master), "ders": ders, "areas": 4, "taps": "nominal"}
    return {"feeder": feeder, "limits": {"v_max_pu": 1.06}, "load": 1.0}


def report_opendss() -> None:
    if not (data := data_folder()):
        print("\nSkipping IEEE 123 and 8500: COSIM_TEST_DATA does not name the folder of feeders.")
        return
    small, large = data / IEEE_123, data / "feeders/8500-Node/Master.dss"
    nodes = timed_run(scenario("1s", feeder={"source": str(large)}), "none")[1].nodes
    homes = [name for name in nodes if name.startswith("sx") and name.endswith(".1")]
    cases = {
        "IEEE 123": (small, IEEE_123_RATINGS, 7200),
        "IEEE 8500": (large, dict.fromkeys(homes[::2][:500], 5), 600),
    }
    rows = []
    for name, (master, ratings, steps) in cases.items():
        sections = opendss_sections(master, ratings)
        work = Recorded(timed_run(scenario(f"{steps // 4}s", **sections), CONTROLLERS[0])[1])
        seconds: dict[str, list[float]] = {loop: [] for loop in ("OpenDSS", *CONTROLLERS)}
        for _ in range(REPEATS):
            step_s, difference = work.loop(peers.opendss(work.feeder, master), steps)
            seconds["OpenDSS"].append(step_s)
            for controller in CONTROLLERS:
                seconds[controller].append(step_and_setup_s(steps, controller, **sections)[0])
        us = {loop: 1e6 * median(times) for loop, times in seconds.items()}
        agreement = require_agreement(name, difference)
        rows.append([name, "OpenDSS", f"{us['OpenDSS']:.0f}", "", agreement])
        rows += [[name, c, f"{us[c]:.0f}", f"{us['OpenDSS'] / us[c]:.1f}", ""] for c in CONTROLLERS]
    headings = ["Feeder", "Loop", "µs a step", "Times faster", "Differs by, pu"]
    show("Unbalanced feeders, with regulators held", headings, rows)


def _write_radial(nodes: int) -> dict[str, Any]:
    """A random tree with a load at every second bus and an inverter at every twentieth."""
    rng, buses = np.random.default_rng(0), np.arange(nodes)
    parent = (buses * rng.uniform(0.5, 1, nodes)).astype(int)
    lines = "".join(f"n{parent[bus]},n{bus},0.3,0.3\n" for bus in buses[1:])
    Path("lines.csv").write_text(f"from_bus,to_bus,r_ohm,x_ohm\n{lines}")
    load, pv = (buses % 2) * 4000 / nodes, (buses % 20 == 19) * 160_000 / nodes
    table = "".join(f"n{bus},{load[bus]},{pv[bus]}\n" for bus in buses)
    Path("buses.csv").write_text(f"bus,load_kw,pv_kva\n{table}")
    source = {"source": "lines.csv", "buses": "buses.csv", "base_kv": 12.47, "slack_bus": "n0"}
    return source | {"slack_pu": 1.03}


def report_scale() -> None:
    rows = []
    for nodes in (100, 1000, 10_000):
        feeder = _write_radial(nodes)
        times = [step_and_setup_s(2000, "proximal_admm", feeder=feeder) for _ in range(REPEATS)]
        step_s, setup_s = np.median(times, axis=0)
        Path("radial.toml").write_text(tomli_w.dumps(scenario("1h", feeder=feeder)))
        peak_mb = command("run radial.toml -c proximal_admm --jobs 1 --force")[1]
        per_node = f"{1e9 * step_s / nodes:.0f}"
        rows.append(
            [f"{nodes:,}", f"{setup_s:.2f}", f"{1e6 * step_s:.0f}", per_node, f"{peak_mb:.0f}"]
        )
    headings = ["Nodes", "Set-up, s", "µs a step", "ns a node", "Peak MB"]
    show("Generated radial feeders under proximal_admm, full trace written", headings, rows)
