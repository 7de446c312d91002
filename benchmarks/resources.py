"""What a second core gains, and how memory depends on the duration."""

import hashlib
from pathlib import Path

import h5py
import numpy as np

from benchmarks.work import command, show, timed_run

SWEEP = "sweep ieee37-day --seeds 12 --metrics-only"


def _run(labels: list[str], jobs: int | None) -> tuple[float, bytes]:
    seconds = timed_run("ieee37-day", labels, jobs)[0]
    with h5py.File("trace.h5") as file:
        voltages = b"".join(file["runs"][label]["voltage_pu"][()].tobytes() for label in labels)
    return seconds, hashlib.sha256(voltages).digest()


def report_cores() -> None:
    pairs: dict[str, list[list[float]]] = {}
    for labels in (["admm", "smoothing"], ["none", "admm", "smoothing"]):
        for _ in range(5):
            (one_s, alone), (two_s, forked) = _run(labels, 1), _run(labels, None)
            if alone != forked:
                raise SystemExit("the results depend on the number of processes")
            pairs.setdefault(f"ieee37-day, {len(labels)} controllers", []).append([one_s, two_s])
    pairs[f"cosim {SWEEP}"] = [
        [command(f"{SWEEP} --jobs {jobs} -o sweep{turn}{jobs}")[0] for jobs in (1, 2)]
        for turn in range(3)
    ]
    rows = []
    for name, seconds in pairs.items():
        one, two = np.array(seconds).T
        low, middle, high = np.percentile(one / two, [0, 50, 100])
        ratio = f"{middle:.2f} ({low:.2f} to {high:.2f})"
        rows.append([name, f"{np.median(one):.1f}", f"{np.median(two):.1f}", ratio])
    show("One core and two, in turns", ["Work", "One, s", "Two, s", "Times faster"], rows)


def report_memory() -> None:
    lines = {
        "run": "run ieee37-day --set time.duration={days}d -o {days}.h5",
        "replay": "replay {days}.h5",
        "compare": "compare {days}.h5",
        "report": "report {days}.h5",
    }
    command("run ieee37-day --set time.duration=2h")  # Compiling takes memory of its own.
    rows = []
    for name, line in lines.items():
        (day_s, day_mb), (ten_s, ten_mb) = (command(line.format(days=days)) for days in (1, 10))
        figures = (f"{day_mb:.0f}", f"{ten_mb:.0f}", f"{ten_mb / day_mb:.2f}")
        rows.append([name, *figures, f"{day_s:.1f}", f"{ten_s:.1f}"])
    headings = ["Command", "1 day, MB", "10 days, MB", "Ratio", "1 day, s", "10 days, s"]
    show("ieee37-day: peak memory of the largest process, and time", headings, rows)
    print(f"\nThe trace of one day has {Path('1.h5').stat().st_size / 1e6:.0f} MB.")
