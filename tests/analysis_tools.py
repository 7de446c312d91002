"""Small traces of every kind, each made once, for the tests of analysis."""

import atexit
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import h5py
import numpy as np

import cosim

AWKWARD = ("$x^$ & <b>", "_hidden", "=1+1")
"""Names that Matplotlib, a browser or a spreadsheet would each take for something else."""

_FOLDER = Path(tempfile.mkdtemp(prefix="cosim-analysis-"))
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


class Absorb(cosim.Controller):
    """Absorbs a fixed Q, but for one step at `spike_s`. Fails at `fail_s`."""

    class Options(cosim.Options):
        kvar: float = 60.0
        spike_s: float = -1.0
        fail_s: float = -1.0

    def step(self, obs):
        if obs.time_s == self.options.fail_s:
            raise ValueError("out of <ideas>")
        self.record("vector", np.arange(3.0), "kW")
        kvar = self.options.kvar * (1 if obs.time_s == self.options.spike_s else -1)
        return cosim.Setpoints(0.8 * obs.p_available_kw, np.full(len(obs.p_available_kw), kvar))


class Broken(Absorb):
    def setup(self):
        raise ValueError("cannot start")


class Stopped(Absorb):
    def step(self, obs):
        raise KeyboardInterrupt


class Areas(cosim.Agent):
    def step(self, obs):
        self.record("power_violation", 10.0 ** (-(obs.time_s - 43_200) / 20), "pu^2")
        self.record("consensus_violation", 0.0, "pu^2")
        self.record("own", np.ones(2), "1")
        return cosim.Setpoints(obs.p_available_kw, 0 * obs.p_available_kw)


def _interrupt(done, total):
    raise KeyboardInterrupt


def _tables(pv_kva, rating_a=""):
    first, second, third = AWKWARD
    lines, buses = _FOLDER / "lines.csv", _FOLDER / "buses.csv"
    lines.write_text(
        "from_bus,to_bus,r_ohm,x_ohm,rating_a\n"
        f"{second},{third},0.5,0.4,{rating_a}\n{third},{first},0.8,0.3,\n"
    )
    buses.write_text(f"bus,load_kw,pv_kva\n{second}\n{third},30,\n{first},50,{pv_kva}\n")
    return {"source": str(lines), "buses": str(buses), "base_kv": 11, "slack_bus": second}


@cache
def trace(kind):
    """The path of a trace. It is shared: copy it before changing it."""
    absorb = {"plugin": Absorb}
    scenario = {
        "name": kind,
        "time": {"start": "12:00", "duration": "2min"},
        "grid": {"plugin": "linear"},
        "profiles": {
            "solar": {"plugin": "constant", "value": 0.9},
            "load": {"plugin": "constant", "value": 0.5},
        },
    }
    controllers, progress = {"none": "none", "absorb": absorb}, None
    match kind:
        case "complete":
            pass
        case "areas":
            controllers["areas"] = Areas
        case "optimum":  # No dispatch can export 90 MW.
            scenario["optimum"] = {"every": "20s"}
            points = [["12:00", -1500], ["12:01", -90_000], ["12:01:30", -90_000]]
            schedule = {"plugin": "schedule", "interpolation": "hold", "points": points}
            scenario["profiles"]["head_setpoint"] = schedule
        case "eventful":
            scenario["feeder"] = _tables(4000, rating_a=150)
            scenario["time"]["warm_up"] = "10s"
            first, _, third = AWKWARD
            battery = {"plugin": "battery", "buses": [third], "rating_kva": 50, "capacity_kwh": 9}
            scenario["devices"], scenario["limits"] = {first: battery}, {"loading_pu": 1.0}
            scenario["limits"]["at"] = [{"buses": [first], "v_max_pu": 1.03}]
            scenario["metrics"] = {first: {"plugin": "voltage_deviation"}}
            scenario["events"] = [{"at": "12:00:30", "duration": "15s", "trip": [first]}]
        case "thinned":
            scenario |= {"time": {"start": "22:00", "duration": "4h"}, "record": {"every": "1min"}}
            controllers = {"absorb": absorb | {"spike_s": 90_010}}
        case "failed":
            controllers |= {"late": absorb | {"fail_s": 43_230}, "broken": Broken}
        case "empty":
            controllers = {"broken": Broken}
        case "interrupted":
            scenario["time"]["duration"], progress = "2h", _interrupt
        case "unstarted":
            controllers = {"stopped": Stopped}
        case "no-inverter":
            scenario["feeder"], controllers = _tables(""), {"none": "none"}
        case "awkward":
            scenario |= {"name": AWKWARD[0], "feeder": _tables(4000) | {"boundaries": [AWKWARD[2]]}}
            controllers = dict(zip(AWKWARD, (Areas, absorb, "none"), strict=True))
    path = _FOLDER / f"{kind}.h5"
    with suppress(*{"failed": [cosim.RunError], "empty": [cosim.RunError]}.get(kind, [])):
        try:
            cosim.run(scenario, path, controllers=controllers, jobs=1, progress=progress)
        except KeyboardInterrupt:
            if kind not in ("interrupted", "unstarted"):
                raise
            return path.with_suffix(".unfinished.h5")
    return path


def stretched(source, path, rows):
    """A copy of a trace whose series with one value a row are repeated to `rows` rows."""
    shutil.copy(source, path)
    with h5py.File(path, "r+") as file:
        time = file["time_s"]
        names = []
        file.visit(names.append)
        for dataset in (file[name] for name in names if name.startswith(("runs/", "inputs/"))):
            if getattr(dataset, "shape", None) == time.shape:
                values = np.resize(dataset[()], rows)
                dataset.resize((rows,))
                dataset[...] = values
        time.resize((rows,))
        time[...] = time[0] + np.arange(rows)
    return path


def noisy(source, path, rows):
    """The same with seeded noise of up to 1% on the runs' series, which no packing can remove."""
    rng = np.random.default_rng(0)
    with h5py.File(stretched(source, path, rows), "r+") as file:
        for run in file["runs"].values():
            for name in ("v_max_pu", "v_min_pu", "violation_pu", "head_p_kw"):
                run[name][...] *= rng.uniform(0.99, 1.01, rows)
    return path


def resting(path):
    """A trace whose 50 kVA battery is empty and idle, and whose series move only by rounding."""
    levels = {"der_p_kw": 0, "der_energy_kwh": 0, "head_p_kw": -100, f"metrics/{AWKWARD[0]}": 1}
    with h5py.File(shutil.copy(trace("eventful"), path), "r+") as file:
        for run in file["runs"].values():
            for name, level in levels.items():
                run[name][...] = level
                run[name][::2] = level + 1e-4
    return path
