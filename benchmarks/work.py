"""The work that every contender does, and how it is timed."""

import copy
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim.cli.display import print_table
from cosim.trace.feeder import read_feeder
from cosim.trace.reader import open_trace

Plant = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""Voltages in pu, from the inverters' P and Q and the multiple of nominal load."""


def scenario(duration: str, load: float = 0.5, **sections: Any) -> dict[str, Any]:
    """Clouds at each inverter, noisy voltages, and one ramp that scales every load."""
    ramp = {
        "plugin": "schedule",
        "interpolation": "linear",
        "points": [["10:00", load], ["15:00", load + 0.1]],
    }
    return {
        "seed": 1,
        "time": {"start": "10:00", "duration": duration},
        "cost": {"base_kva": 1000},
        "sensors": {"voltage_noise_pu": 5e-4},
        "profiles": {"load": ramp},
    } | sections


class Smoothing:
    """Double smoothing with the built-in's default steps, in plain NumPy and in kW.

    Its arrays may have a leading axis of cases.
    """

    def __init__(self, k: np.ndarray, norm: float, rating_kva: np.ndarray, v_max_pu: float) -> None:
        self.k, self.rating, self.v_max = k * 1e6, rating_kva, v_max_pu
        self.alpha, self.alpha_d = 0.05, 50 / (1000 * norm) ** 2
        self.keep = 1 - min(self.alpha_d * 1e-5, 50 * 2e-4 / 6)
        self.low, self.high = np.zeros((2, len(k)))
        self.p: np.ndarray | None = None
        self.q = np.zeros(len(rating_kva))

    def step(self, v: np.ndarray, available: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.low = np.maximum(0, self.keep * self.low + self.alpha_d * (0.95 - v))
        self.high = np.maximum(0, self.keep * self.high + self.alpha_d * (v - self.v_max))
        mu, n, alpha = self.high - self.low, len(self.rating), self.alpha
        if (
            mu.ndim == 1 and len(mu) > 1000
        ):  # Few limits bind, so a large K is used only in those rows.
            rows = np.flatnonzero(mu)
            pull = mu[rows] @ self.k[rows]
        else:
            pull = mu @ self.k
        p = available if self.p is None else self.p
        p = np.maximum(p - alpha * (6.001 * p - 6 * available + pull[..., :n]), 0)
        q = self.q - alpha * (2.001 * self.q + pull[..., n:])
        q -= np.minimum(np.maximum(q, -100 * alpha), 100 * alpha)
        self.p = np.minimum(p * self.rating / np.maximum(np.hypot(p, q), self.rating), available)
        self.q = np.copysign(np.minimum(abs(q), np.sqrt(abs(self.rating**2 - self.p**2))), q)
        return self.p, self.q


class Recorded:
    """The inputs and the noise of a cosim run of `double_smoothing`, ready for a peer's loop."""

    def __init__(self, trace: cosim.Trace) -> None:
        with open_trace(trace.path) as file:
            self.feeder = feeder = read_feeder(file)
        self.voltage = trace.read("voltage_pu").values.astype(float)
        self.noise = trace.read("measured_voltage_pu").values - self.voltage
        self.available = trace.read("p_available_kw").values.astype(float)
        load = np.argmax(feeder.loads.p_kw * ~feeder.loads.fixed)
        self.multiple = (trace.read("load_p_kw").values[:, load] / feeder.loads.p_kw[load]).tolist()
        self._k = cosim.LinearModel(feeder).sensitivity(np.arange(len(feeder.nodes)), feeder.ders)
        self._dense, self._v_max = self._k.toarray(), trace.scenario["limits"]["v_max_pu"]

    @staticmethod
    def together(seeds: Sequence["Recorded"]) -> "Recorded":
        """With an axis of cases after that of the rows."""
        joined = copy.copy(seeds[0])
        for name in ("voltage", "noise", "available"):
            setattr(joined, name, np.stack([getattr(own, name) for own in seeds], axis=1))
        return joined

    def controller(self) -> Smoothing:
        return Smoothing(self._dense, self._k.norm, self.feeder.ders.rating_kva, self._v_max)

    def loop(self, plant: Plant, steps: int) -> tuple[float, float]:
        """Seconds a step of a peer's closed loop, and its largest difference from cosim in pu."""
        controller, voltages = self.controller(), []
        p, q = self.feeder.ders.rating_kva, np.zeros(len(self.feeder.ders))
        started = time.perf_counter()
        rows = zip(self.available[:steps], self.multiple, self.noise, strict=False)
        for available, multiple, noise in rows:
            v = plant(np.minimum(p, available), q, multiple)
            p, q = controller.step(v + noise, available)
            voltages.append(v)
        seconds = (time.perf_counter() - started) / len(voltages)
        return seconds, float(abs(np.array(voltages) - self.voltage[:steps]).max())


def timed_run(tables: Any, controllers: Any, jobs: int | None = 1) -> tuple[float, cosim.Trace]:
    """Seconds for the whole of `cosim.run`, from reading the scenario to the trace on disk."""
    started = time.perf_counter()
    trace = cosim.run(tables, "trace.h5", controllers=controllers, jobs=jobs, force=True)
    return time.perf_counter() - started, trace


def step_and_setup_s(steps: int, controller: Any, **sections: Any) -> tuple[float, float]:
    """Set-up lasts until the first few rows are written. No peer's set-up is counted either."""
    marks: list[tuple[int, float]] = []
    started = time.perf_counter()
    cosim.run(
        scenario(f"{steps}s", **sections),
        "trace.h5",
        controllers=controller,
        jobs=1,
        force=True,
        progress=lambda done, _: marks.append((done, time.perf_counter())),
    )
    done, then = marks[0]
    return (time.perf_counter() - then) / (steps - done), then - started


def command(line: str) -> tuple[float, float]:
    """Seconds, and the peak memory of its largest process in MB, for a `cosim` command."""
    # A child's peak starts from its parent's size, so a small process stands in between.
    watch = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    started = time.perf_counter()
    arguments = [sys.executable, "-c", watch, sys.executable, "-m", "cosim", *line.split()]
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"cosim {line} failed:\n{done.stderr}")
    per_mb = 1e6 if sys.platform == "darwin" else 1e3
    return time.perf_counter() - started, int(done.stdout) / per_mb


def require_agreement(name: str, difference_pu: float) -> str:
    if not difference_pu < 1e-4:
        raise SystemExit(f"{name} differs from cosim by {difference_pu:.1e} pu: not the same work")
    return f"{difference_pu:.0e}"


def data_folder() -> Path | None:
    return Path(os.environ["COSIM_TEST_DATA"]) if os.environ.get("COSIM_TEST_DATA") else None


def show(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    print_table(headings, rows)
