"""What the perturbation is for: gradient steps on the saddle problem min over x, max over λ, xᵀAλ.

    python examples/bilinear.py [FIGURE]

Plain steps spiral away from the saddle point at 0. Shrinking λ by κ = 1 − βγ turns the spiral
inwards, but only once γ > α‖A‖²κ. For each singular value s of A a step is a 2-by-2 map whose
determinant, κ (1 + αβs²), has to be under 1.
"""

import argparse
from itertools import repeat
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cosim import optimize

ALPHA = BETA = 0.1
ITERATIONS = 1500


def gradient_steps(A: np.ndarray, x: np.ndarray, lam: np.ndarray, gamma: float) -> np.ndarray:
    """The paper's toy iteration, in which λ sees the old x. One row (x, λ) for each step."""
    kappa = 1 - BETA * gamma
    path = []
    for _ in range(ITERATIONS):
        x, lam = x - ALPHA * kappa * A @ lam, kappa * lam + BETA * A.T @ x
        path.append((x, lam))
    return np.array(path)


def admm_steps(A: np.ndarray, x: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Unperturbed proximal-ADMM on the constraint −Aᵀx = 0, which has the same Lagrangian."""
    problem = optimize.Problem(A=-A.T, B=np.zeros((lam.size, 0)), b=np.zeros(lam.size))
    parameters = optimize.Parameters(alpha1=ALPHA, alpha2=ALPHA, beta=BETA, gamma=0.0)
    start = optimize.Iterate(x, np.zeros(0), lam)
    iterates = optimize.track(repeat(problem, ITERATIONS), parameters, start)
    return np.array([(iterate.x, iterate.lam) for iterate in iterates])


def simulate() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A random matrix, and the path of each method on it from one start."""
    rng = np.random.default_rng(1)
    left, _, right = np.linalg.svd(rng.normal(size=(5, 5)))
    A = left @ np.diag(np.linspace(1.0, 0.5, 5)) @ right
    x, lam = rng.normal(size=(2, 5))
    gain = ALPHA * np.linalg.norm(A, 2) ** 2
    floor = gain / (1 + BETA * gain)
    return A, {
        "no perturbation": gradient_steps(A, x, lam, 0.0),
        f"γ = {floor / 2:.3f}, half the floor": gradient_steps(A, x, lam, floor / 2),
        f"γ = {floor * 2:.3f}, twice the floor": gradient_steps(A, x, lam, floor * 2),
        "proximal-ADMM, no perturbation": admm_steps(A, x, lam),
    }


def draw(A: np.ndarray, paths: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    grid = figure.add_gridspec(len(paths), 2)
    summary = figure.add_subplot(grid[:, 1])
    k = np.arange(1, ITERATIONS + 1)
    for row, (label, path) in enumerate(paths.items()):
        axes = figure.add_subplot(grid[row, 0])
        axes.plot(k, np.einsum("ki,ij,kj->k", path[:, 0], A, path[:, 1]), f"C{row}", linewidth=1)
        axes.set(ylabel="xᵀAλ", xlabel="Iteration" if row == len(paths) - 1 else "")
        axes.tick_params(labelbottom=row == len(paths) - 1)
        summary.semilogy(k, np.linalg.norm(path, axis=(1, 2)), f"C{row}", label=label)
    summary.set(xlabel="Iteration", ylabel="Distance to the saddle point")
    summary.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(paths), frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the bilinear saddle problem.")
    parser.add_argument("figure", nargs="?", type=Path, default=Path("results/bilinear.png"))
    output = parser.parse_args().figure
    A, paths = simulate()
    print(f"Distance to the saddle point after 1 and after {ITERATIONS} iterations:")
    for label, path in paths.items():
        print(f"  {label:32}{np.linalg.norm(path[0]):10.2e}{np.linalg.norm(path[-1]):10.2e}")
    output.parent.mkdir(parents=True, exist_ok=True)
    draw(A, paths).savefig(output, dpi=130)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
