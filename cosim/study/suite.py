"""What `cosim bench` runs. Papers cite this version, so its tasks and seeds never change."""

from pathlib import Path

from cosim.scenario.source import bundled

VERSION = 1
TASKS = (
    *("clouds", "noise", "network", "model"),
    *("switching", "head-power", "street-noon", "street-cars"),
)
FIRST_SEED = 1_000_001
"""The tasks' own seed is 0, and a sweep or a tuning that counts up from it never gets this far."""
SEEDS = 20
BUILT_IN = (
    *("none", "volt_var", "proximal_admm", "multi_area_admm"),
    *("double_smoothing", "projected_gradient", "predictive_admm"),
)
"""The controllers that a new one is shown beside, on their defaults."""
USUAL_REFERENCE = "proximal_admm"
"""What the others are compared with when the user brings no controller."""


def task_file(task: str) -> Path:
    return bundled()[f"bench{VERSION}-{task}"]
