"""Many seeds stepped as one: studies and the vector environment, beside the NumPy scripts."""

import tempfile
import time
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import cosim
from benchmarks import peers
from benchmarks.feeders import IEEE_123, IEEE_123_RATINGS, opendss_sections
from benchmarks.ieee37 import NumpyController
from benchmarks.learning import SHARE, step_and_reset_s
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
from cosim.rl import VectorEnv

CASES = 32
REPEATS = 7
STEPS = 18_000
UNBATCHED_STEPS = 2400
SCRIPT_STEPS = 3600
SCRIPT_PASSES = 6
"""So that a script is timed for about as long as a study, on a machine whose speed drifts."""
SHORT_STEPS = 60
CENTRAL = ("proximal_admm", "double_smoothing")
EUROPEAN_LV = "feeders/LVTestCase/Master.dss"
HOME_KVA = 5
BATCH_SIZES = (1, 2, 4, 8, 16, 32, 64)


class BatchedNumpyController(NumpyController):
    batched = True


def study_step_and_setup_s(steps: int, controller: Any, **sections: Any) -> tuple[float, float]:
    """For one case's step in a study. Set-up is all that a study of a few steps takes."""

    def seconds(count: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            started, tables = time.perf_counter(), scenario(f"{count}s", **sections)
            cosim.sweep(
                tables, folder, seeds=CASES, controllers=controller, metrics_only=True, jobs=1
            )
            return time.perf_counter() - started

    setup_s = seconds(SHORT_STEPS)
    return (seconds(steps) - setup_s) / (CASES * (steps - SHORT_STEPS)), setup_s


def report() -> None:
    tables = scenario(f"{SCRIPT_STEPS}s")
    each = [Recorded(timed_run(tables | {"seed": k}, CENTRAL[1])[1]) for k in range(1, CASES + 1)]
    alone, together = each[0], Recorded.together(each)
    envs = VectorEnv(tables, CASES)
    actions = np.full((CASES, len(envs.action_names)), SHARE, np.float32)

    def script(work: Recorded, plant: Any, cases: int) -> tuple[float, float]:
        passes = [work.loop(plant(work.feeder), SCRIPT_STEPS) for _ in range(SCRIPT_PASSES)]
        step_s, difference_pu = np.mean(passes, axis=0)
        require_agreement(plant.__name__, difference_pu)
        return step_s / cases, 0.0

    def vector_env() -> tuple[float, float]:
        step_s, reset_s = step_and_reset_s(envs, actions)
        return step_s / CASES, reset_s

    studied: dict[str, tuple[int, Any]] = {
        **{name: (STEPS, name) for name in CENTRAL},
        "batched NumPy plug-in": (STEPS, BatchedNumpyController),
        "plain NumPy plug-in": (UNBATCHED_STEPS, NumpyController),
        "multi_area_admm": (UNBATCHED_STEPS, "multi_area_admm"),
    }
    contenders = {
        "NumPy script": partial(script, alone, peers.numpy_script, 1),
        "Batched NumPy script": partial(script, together, peers.batched_numpy_script, CASES),
        **{
            f"Study, {name}": partial(study_step_and_setup_s, *own) for name, own in studied.items()
        },
        "VectorEnv": vector_env,
    }
    turns = [[timed() for timed in contenders.values()] for _ in range(REPEATS)]
    step_s, setup_s = np.median(turns, axis=0).T
    show(
        f"IEEE 37, {CASES} seeds on one core, and how many times faster each is than a script",
        ["What", "µs a case and step", "Script", "Batched script", "Set-up, s"],
        [
            [
                name,
                f"{1e6 * own:.2f}",
                *(f"{peer / own:.1f}" for peer in step_s[:2]),
                f"{start:.1f}",
            ]
            for name, own, start in zip(contenders, step_s, setup_s, strict=True)
        ],
    )


def report_feeders() -> None:
    if not (data := data_folder()):
        print("\nSkipping IEEE 123 and European LV: COSIM_TEST_DATA does not name their folder.")
        return
    european = {"source": str(data / EUROPEAN_LV), "pv": {"share": 0.5, "rating_kva": HOME_KVA}}
    feeders = {
        "IEEE 123": (opendss_sections(data / IEEE_123, IEEE_123_RATINGS), 3600),
        "European LV": ({"feeder": european | {"placement_seed": 1}, "load": 1.0}, 900),
    }
    rows = []
    for name, (sections, steps) in feeders.items():
        for controller in CENTRAL:
            turns = [
                [
                    timed(steps, controller, **sections)[0]
                    for timed in (step_and_setup_s, study_step_and_setup_s)
                ]
                for _ in range(3)
            ]
            run_s, study_s = map(median, zip(*turns, strict=True))
            figures = f"{1e6 * run_s:.0f}", f"{1e6 * study_s:.0f}", f"{run_s / study_s:.1f}"
            rows.append([name, controller, *figures])
    headings = ["Feeder", "Controller", "Run", f"Study of {CASES}", "Times faster"]
    show("Larger feeders: µs a case and step", headings, rows)


def report_memory() -> None:
    line, rows = "sweep ieee37-day -c admm --set time.duration=2h --metrics-only --jobs 1", []
    command(f"{line} --seeds 2 -o compiled")
    for cases in BATCH_SIZES:
        seconds, peak_mb = command(f"{line} --seeds {cases} -o {cases}")
        rows.append([str(cases), f"{peak_mb:.0f}", f"{seconds:.1f}"])
    show(f"cosim {line}: its largest process", ["Seeds in the batch", "Peak, MB", "Time, s"], rows)
