"""Follow a moving optimum with one iteration for each sample, and stay under the tracking bound.

    python examples/tracking.py [FIGURE]

A pulse s swings to and fro along a line of sensors. The estimate x should stay near it and have
few jumps y, so with D the matrix of differences between neighbours the problem at each instant is

    minimise ½‖x − s‖² + ½‖y‖² + μ‖y‖₁   subject to   Dx − y = 0
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from cosim import optimize

SENSORS = 30
SAMPLES = 150
MU = 0.05

D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SENSORS - 1, SENSORS))
CONSTANTS = optimize.Constants(
    convexity_f=1, convexity_g=1, lipschitz_f=1, lipschitz_g=1, norm_A=2, norm_B=1
)
PARAMETERS = optimize.theorem_steps(CONSTANTS)


def problem_at(k: int) -> optimize.Problem:
    centre = 0.5 + 0.05 * np.sin(2 * np.pi * k / 120)
    pulse = np.exp(-(((np.linspace(0, 1, SENSORS) - centre) / 0.15) ** 2))
    return optimize.Problem(
        A=D,
        B=-np.eye(SENSORS - 1),
        b=np.zeros(SENSORS - 1),
        grad_f=lambda x: x - pulse,
        grad_g=lambda y: y,
        prox_g=lambda v, alpha: np.sign(v) * np.maximum(np.abs(v) - alpha * MU, 0),
    )


def solve(problem: optimize.Problem, iterate: optimize.Iterate) -> optimize.Iterate:
    """The perturbed KKT point: hold the problem still and iterate until nothing moves."""
    while True:
        previous, iterate = iterate, optimize.step(problem, iterate, PARAMETERS)
        if optimize.distance(previous, iterate, PARAMETERS) < 1e-6:
            return iterate


def simulate() -> tuple[np.ndarray, np.ndarray, float]:
    """The error at each sample, its bound at each sample, and the limit of that bound."""
    problems = [problem_at(k) for k in range(SAMPLES)]
    start = optimize.Iterate(np.zeros(SENSORS), np.zeros(SENSORS - 1), np.zeros(SENSORS - 1))
    iterates = list(optimize.track(problems, PARAMETERS, start))
    targets = [solve(*pair) for pair in zip(problems, iterates, strict=True)]
    errors = [optimize.distance(*pair, PARAMETERS) for pair in zip(iterates, targets, strict=True)]

    drift = optimize.Drift(
        x=np.linalg.norm(np.diff([target.x for target in targets], axis=0), axis=1).max(),
        y=np.linalg.norm(np.diff([target.y for target in targets], axis=0), axis=1).max(),
    )
    first = optimize.distance(start, targets[0], PARAMETERS)
    bounds = [
        optimize.tracking_bound(PARAMETERS, CONSTANTS, drift, iterations=k, start_distance=first)
        for k in range(1, SAMPLES + 1)
    ]
    return np.array(errors), np.array(bounds), optimize.tracking_bound(PARAMETERS, CONSTANTS, drift)


def draw(errors: np.ndarray, bounds: np.ndarray, limit: float) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot()
    k = np.arange(1, SAMPLES + 1)
    axes.semilogy(k, bounds, "C1", label="Tracking bound")
    axes.axhline(limit, color="C1", linestyle=":", label="Its limit")
    axes.semilogy(k, errors, "C0", label="Error")
    axes.set(xlabel="Sample (one iteration each)", ylabel="G-norm distance to the moving target")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw a tracking error under its bound.")
    parser.add_argument("figure", nargs="?", type=Path, default=Path("results/tracking.png"))
    output = parser.parse_args().figure
    errors, bounds, limit = simulate()
    print(f"Rate: {optimize.rate(PARAMETERS, CONSTANTS):.4f}")
    print(f"Largest error in the second half: {errors[SAMPLES // 2 :].max():.4f}")
    print(f"Limit of the bound: {limit:.4f}")
    print(f"Largest ratio of error to bound: {(errors / bounds).max():.4f}")
    output.parent.mkdir(parents=True, exist_ok=True)
    draw(errors, bounds, limit).savefig(output, dpi=130)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
