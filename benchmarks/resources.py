"""What a second core gains, and how memory depends on the duration."""

from pathlib import Path

import h5py
import numpy as np

from benchmarks.work import command, show, timed_run

SWEEP = "sweep ieee37-day --seeds 12 --metrics-only"


def report_cores() -> None:
    rows = []
    for labels in (["admm", "smoothing"], ["none", "admm", "smoothing"]):
        seconds, voltages = [], []
        for jobs in (1, None):
            seconds.append(min(timed_run("ieee37-day", labels, jobs)[0] for _ in range(3)))
            with h5py.File("trace.h5") as file:
                voltages.append([file["runs"][label]["voltage_pu"][()] for label in labels])
        if not np.array_equal(*voltages):
            raise SystemExit("the results depend on the number of processes")
        rows.append([f"ieee37-day, {len(labels)} controllers", *seconds])
    rows.append(
        [f"cosim {SWEEP}", *(command(f"{SWEEP} --jobs {n} -o sweep{n}")[0] for n in (1, 2))]
    )
    show(
        "One core and two",
        ["Work", "One, s", "Two, s", "Times faster"],
        [[name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"] for name, one, two in rows],
    )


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
