"""A step of the Gymnasium and PettingZoo environments on IEEE 37, beside one of `cosim.run`."""

import time
from statistics import median
from typing import Any

import numpy as np

from benchmarks.work import scenario, show, step_and_setup_s
from cosim.rl import Env, ParallelEnv

REPEATS = 9
STEPS = 3600
SHARE = -0.2
"""Of every action: some curtailment and some absorption, so that the whole step is at work."""


def step_and_reset_s(env: Any, action: Any) -> tuple[float, float]:
    """The steps of a whole episode, with its reward and its final metrics."""
    started = time.perf_counter()
    env.reset(seed=1)
    ready = time.perf_counter()
    for _ in range(STEPS - 1):
        env.step(action)
    return (time.perf_counter() - ready) / (STEPS - 1), ready - started


def report() -> None:
    env, areas = Env(scenario(f"{STEPS}s")), ParallelEnv(scenario(f"{STEPS}s"))
    action = np.full(len(env.action_names), SHARE, np.float32)
    actions = {a: np.full(len(own), SHARE, np.float32) for a, own in areas.action_names.items()}
    contenders = {
        "cosim.run, proximal_admm": lambda: step_and_setup_s(STEPS, "proximal_admm"),
        "cosim.run, none": lambda: step_and_setup_s(STEPS, "none"),
        "Env": lambda: step_and_reset_s(env, action),
        f"ParallelEnv, {len(actions)} agents": lambda: step_and_reset_s(areas, actions),
    }
    turns = [[timed() for timed in contenders.values()] for _ in range(1 + REPEATS)]
    step_s, setup_s = np.array(turns[1:]).T  # The first turn compiles.
    show(
        "IEEE 37: a step of each environment, and how many steps of cosim.run it costs",
        ["What", "µs a step", "Of proximal_admm", "Of none", "Set-up or reset, ms"],
        [
            [
                name,
                f"{1e6 * median(step_s[k]):.1f}",
                *(f"{median(step_s[k] / base_s):.2f}" for base_s in step_s[:2]),
                f"{1e3 * median(setup_s[k]):.0f}",
            ]
            for k, name in enumerate(contenders)
        ],
    )
