"""`projected_gradient` beside `proximal_admm`, and one instant of the optimum, in CPU time."""

import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import cosim
from benchmarks.work import scenario, show

REPEATS = 3
ADMM, NEWTON = {"plugin": "proximal_admm"}, {"plugin": "projected_gradient"}
CLARABEL = NEWTON | {"solver": "clarabel"}
CLARABEL_STEPS = 100
SUNNY_OPTIMUM = {
    "optimum": {},
    "profiles": {
        "solar": {"plugin": "constant", "value": 0.9},
        "load": {"plugin": "constant", "value": 0.5},
    },
}
TOTAL_PV_KVA, TOTAL_LOAD_KW = 12_000, 4000


def _radial(inverters: int) -> dict[str, Any]:
    """A random tree with an inverter at every second bus and a load at each of the others."""
    rng, buses = np.random.default_rng(0), np.arange(1, 2 * inverters + 1)
    parent = (buses * rng.uniform(0.3, 1, len(buses))).astype(int)
    lines = "".join(f"n{parent[bus - 1]},n{bus},0.5,0.5\n" for bus in buses)
    Path("lines.csv").write_text(f"from_bus,to_bus,r_ohm,x_ohm\n{lines}")
    pv, load = f"0,{TOTAL_PV_KVA / inverters}", f"{TOTAL_LOAD_KW / inverters},0"
    table = "".join(f"n{bus},{pv if bus % 2 else load}\n" for bus in buses)
    Path("buses.csv").write_text(f"bus,load_kw,pv_kva\nn0,0,0\n{table}")
    feeder = {"source": "lines.csv", "buses": "buses.csv", "base_kv": 12.47, "slack_bus": "n0"}
    return {"feeder": feeder | {"slack_pu": 1.03}, "cost": {"base_kva": "auto"}}


def _marks(steps: int, controller: dict[str, Any], sections: dict[str, Any]) -> list[Any]:
    """The rows done and the CPU time, at the start and after each block."""
    marks = [(0, time.process_time())]
    cosim.run(
        scenario(f"{steps}s", controllers={"timed": controller}, **sections),
        "trace.h5",
        overrides={"time.start": "11:30"},
        jobs=1,
        force=True,
        progress=lambda done, _: marks.append((done, time.process_time())),
    )
    return marks


def _step_us(steps: int, controller: dict[str, Any], sections: dict[str, Any]) -> float:
    _, (done, then), *_, (_, now) = _marks(steps, controller, sections)
    return 1e6 * (now - then) / (steps - done)


def _row(name: str, steps: int, sections: dict[str, Any], with_clarabel: bool) -> list[str]:
    times = [[_step_us(steps, own, sections) for own in (ADMM, NEWTON)] for _ in range(REPEATS)]
    admm, newton = map(median, zip(*times, strict=True))
    clarabel = f"{_step_us(CLARABEL_STEPS, CLARABEL, sections) / admm:.0f}" if with_clarabel else ""
    (_, started), (_, ended) = _marks(1, {"plugin": "none"}, sections | SUNNY_OPTIMUM)
    cost = cosim.load("trace.h5").read("optimum/cost").values.item()
    if not cost > 0:
        raise SystemExit(f"{name}: no limit binds, or none can be met, so it is no fair test")
    figures = f"{admm:.0f}", f"{newton:.0f}", f"{newton / admm:.1f}", clarabel
    return [name, *figures, f"{ended - started:.2f}"]


def report() -> None:
    rows = [_row("IEEE 37", 7200, {}, with_clarabel=True)]
    for inverters in (125, 500, 2000):
        rows.append(_row(f"{inverters:,} inverters", 300, _radial(inverters), inverters < 200))
    headings = ["Feeder", "ADMM, µs", "Projected, µs", "Ratio", "With Clarabel", "Optimum, s"]
    show("A step under clouds and noise, and a run of one row with the optimum", headings, rows)
