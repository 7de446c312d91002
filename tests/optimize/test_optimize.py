import subprocess
import sys
from dataclasses import replace
from itertools import count, repeat

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cosim import InputError, RunError
from cosim.optimize import Constants, Iterate, Parameters, Problem, step, theorem_steps, track

STEPS = Parameters(alpha1=0.1, alpha2=0.2, beta=0.5, gamma=1.0)
PLAIN = Problem(A=np.ones((2, 3)), B=np.eye(2), b=[1, 2])


def lasso(seed):
    """½‖x − p‖² + ½‖x‖₁ + ½‖y − q‖² over y ≥ 0; A has rank 3 and [A B] rank 5, for 6 rows."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 3)) @ rng.normal(size=(3, 8)) / 6
    B = rng.normal(size=(6, 2)) / 2
    p, q = rng.normal(size=8), rng.normal(size=2)
    problem = Problem(
        A=A,
        B=B,
        b=A @ rng.normal(size=8) + B @ rng.uniform(size=2),
        grad_f=lambda x: x - p,
        prox_f=lambda v, alpha: np.sign(v) * np.maximum(np.abs(v) - alpha / 2, 0),
        grad_g=lambda y: y - q,
        prox_g=lambda v, alpha: np.maximum(v, 0),
    )
    x, y = cp.Variable(8), cp.Variable(2, nonneg=True)
    cost = (cp.sum_squares(x - p) + cp.norm1(x) + cp.sum_squares(y - q)) / 2
    return problem, x, y, cost


def minimise(cost, *constraints):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL, **tolerances)


def settle(problem, gamma, iterations):
    norms = np.linalg.norm(problem.A, 2), np.linalg.norm(problem.B, 2)
    parameters = theorem_steps(Constants(1, 1, 1, 1, *norms), gamma=gamma)
    return list(track(repeat(problem, iterations), parameters))[-1]


@pytest.mark.parametrize("gamma", [1.0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_reaches_the_perturbed_kkt_point(seed, gamma):
    problem, x, y, cost = lasso(seed)
    assert np.linalg.matrix_rank(problem.A) == 3
    # Maximising the perturbed Lagrangian over λ leaves this penalty, at λ = −r / γ.
    residual = problem.A @ x + problem.B @ y - problem.b
    minimise(cost + cp.sum_squares(residual) / (2 * gamma))
    found = settle(problem, gamma, 500)
    assert_allclose(found.x, x.value, atol=1e-7)
    assert_allclose(found.y, y.value, atol=1e-7)
    assert_allclose(found.lam, -residual.value / gamma, atol=1e-7)
    assert_array_equal(found.x == 0, np.abs(x.value) < 1e-7)


def test_a_smaller_perturbation_ends_nearer_the_true_optimum():
    problem, x, y, cost = lasso(0)
    minimise(cost, problem.A @ x + problem.B @ y == problem.b)
    misses = [np.linalg.norm(settle(problem, g, 1000).x - x.value) for g in (1e-2, 1e-3, 1e-4)]
    assert misses[0] > 5 * misses[1] > 25 * misses[2]


def test_one_step_by_hand():
    problem = Problem(
        A=[[2]],
        B=[[3]],
        b=[1],
        grad_f=lambda x: 4 * x,
        prox_f=lambda v, alpha: v - alpha,
        grad_g=lambda y: y,
        prox_g=lambda v, alpha: v - 2 * alpha,
    )
    # κ = 0.8.  r = 7:     y = 2 − 0.2 (2 + 3 (3.5 − 2.4)) − 0.4 = 0.54
    #           r = 2.62:  x = 1 − 0.1 (4 + 2 (1.31 − 2.4)) − 0.1 = 0.718
    #           r = 2.056: λ = 2.4 − 1.028
    found = step(problem, Iterate([1], [2], [3]), replace(STEPS, gamma=0.4))
    assert_allclose(found, [[0.718], [0.54], [1.372]])


@pytest.mark.parametrize(
    "convert",
    [sparse.csr_array, sparse.coo_array, sparse.lil_matrix, aslinearoperator, np.ndarray.tolist],
)
def test_every_kind_of_matrix_gives_the_dense_iterates(convert):
    dense, *_ = lasso(1)
    other = replace(dense, A=convert(dense.A), B=convert(dense.B))
    for expected, found in zip(track([dense] * 30, STEPS), track([other] * 30, STEPS), strict=True):
        assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-13)


def test_a_sparse_problem_too_large_to_be_dense():
    identity = sparse.eye_array(200_000)
    problem = Problem(A=identity, B=identity, b=np.ones(200_000))
    assert_allclose(next(track([problem], STEPS)).y, STEPS.alpha2 * STEPS.beta)


def test_a_problem_with_no_y_and_no_perturbation():
    problem = Problem(A=[[1, 1]], B=np.zeros((1, 0)), b=[2], grad_f=lambda x: x)
    *_, last = track([problem] * 400, replace(STEPS, gamma=0))
    assert_allclose(np.concatenate(last), [1, 1, 1])


def test_track_is_one_step_for_each_problem_and_never_reads_ahead():
    drawn = []

    def problems():
        for k in count():
            drawn.append(replace(PLAIN, b=[k, 1]))
            yield drawn[-1]

    expected = Iterate(np.ones(3), np.ones(2), np.ones(2))
    iterates = track(problems(), STEPS, start=expected)
    for k in range(4):
        found = next(iterates)
        assert len(drawn) == k + 1
        expected = step(drawn[k], expected, STEPS)
        assert_array_equal(np.concatenate(found), np.concatenate(expected))


def test_functions_may_work_in_place_and_reuse_a_buffer():
    buffer = np.empty(3)
    tidy = replace(PLAIN, grad_f=lambda x: x - 1, prox_f=lambda v, alpha: v / 2)
    thrifty = replace(
        PLAIN,
        grad_f=lambda x: np.subtract(x, 1, out=x),
        prox_f=lambda v, alpha: np.divide(v, 2, out=buffer),
    )
    expected, found = (list(track([problem] * 5, STEPS)) for problem in (tidy, thrifty))
    assert_array_equal([w.x for w in found], [w.x for w in expected])


@pytest.mark.filterwarnings("error")
def test_divergence_stops_before_any_overflow():
    with pytest.raises(RunError, match=r"problem \d+: The iteration diverged.*alpha1=50"):
        list(track([PLAIN] * 1000, replace(STEPS, alpha1=50)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 3))}, "have 3, 2 and 2"),
        ({"A": np.ones(2)}, "A must have two dimensions"),
        ({"A": [[1, 2], [3]]}, "A has rows of unequal length"),
        ({"A": [[1, np.nan], [0, 1]]}, "A holds NaN"),
        ({"A": np.eye(2) * 1j}, "A must be an array of real numbers"),
        ({"B": None}, "B must be an array of real numbers"),
        ({"B": sparse.lil_array([[np.inf], [0]])}, "B holds NaN or infinity"),
        ({"B": aslinearoperator(np.full((2, 2), np.nan))}, "B holds NaN"),
        ({"B": LinearOperator((2, 2), matvec=lambda v: v)}, "B has no transpose"),
        ({"B": LinearOperator((2, 3), lambda v: v, dtype=float)}, "B fails as an operator"),
        ({"b": np.ones((2, 1))}, r"b must have one dimension, but has shape \(2, 1\)"),
        ({"b": [1, np.inf]}, "b holds NaN or infinity"),
        ({"grad_f": np.ones(3)}, "grad_f must be a function"),
    ],
)
def test_a_bad_problem_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(PLAIN, **change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grad_f": lambda x: x.sum()}, r"grad_f must have shape \(3,\)"),
        ({"grad_g": lambda y: y[:, None]}, r"grad_g must have shape \(2,\)"),
        ({"prox_f": lambda v, alpha: None}, "prox_f must be an array"),
        ({"prox_g": lambda v, alpha: v * np.nan}, "prox_g holds NaN"),
        ({"A": np.ones((2, 4))}, r"iterate.x must have shape \(4,\)"),
    ],
)
def test_a_fault_on_the_way_names_its_problem(change, message):
    with pytest.raises(InputError, match=f"problem 1: .*{message}"):
        list(track([PLAIN, replace(PLAIN, **change)], STEPS))


@pytest.mark.parametrize(
    ("problems", "start", "message"),
    [
        (PLAIN, None, "itertools.repeat"),
        ([None], None, "Expected a Problem"),
        ([PLAIN], np.zeros(3), "must be an Iterate"),
        ([PLAIN], Iterate([0, 0, 0], [0, 0], [0, np.nan]), "lam holds NaN"),
    ],
)
def test_bad_arguments_to_track(problems, start, message):
    with pytest.raises(InputError, match=message):
        next(track(problems, STEPS, start))


@pytest.mark.parametrize(
    "change",
    [{"alpha1": 0}, {"alpha2": np.nan}, {"beta": "1"}, {"gamma": -1}, {"gamma": 3}],
    ids=str,
)
def test_bad_parameters_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(STEPS, **change)


def test_imports_no_simulation_library():
    script = "import sys, cosim.optimize; print({'numba', 'h5py', 'simpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
