import os
import signal
import threading

import cvxpy as cp
import numpy as np
import pytest
from tools import feeder_of

import cosim
from cosim.physics import sensitivity
from cosim.physics.dispatch import conic, dual


def random_program(seed, n=None):
    """Rows as on a radial feeder, so that many are nearly or wholly parallel."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(1, 25))
    m, circles = int(rng.integers(1, 2 * n + 3)), int(rng.integers(0, 3))
    beyond = np.eye(n)
    for bus in range(1, n):
        beyond[:, bus] += beyond[:, rng.integers(max(0, bus - 3), bus)]
    r, x = (beyond.T @ (rng.uniform(0.01, 1, (n, 1)) * beyond) for _ in "rx")
    lines = np.hstack([r, x])[rng.integers(0, n, m)] / r.max()
    branches = beyond[rng.integers(0, n, circles)]
    rows = np.vstack([lines, np.kron(np.eye(2), branches)])

    rating = rng.uniform(0.2, 1, n)
    lowest = -rating * rng.choice([0, 0, 0.5, 1], n)
    available = np.maximum(lowest, rating * rng.choice([-0.3, 0, 0.5, 0.9, 1], n))
    inside = np.r_[rng.uniform(lowest, available), np.zeros(n)]
    middle = rows @ inside + rng.choice([0, 0, 0.3, 3]) * rng.normal(size=len(rows))
    half = np.r_[rng.choice([0, 0.1, 1, 1], m), np.tile(rng.uniform(0.1, 1, circles), 2)]
    low, high = middle - half, middle + half
    low[:m][rng.random(m) < 0.3] = -np.inf
    return {
        "target": np.r_[available, np.zeros(n)] + rng.choice([0, 0.5]) * rng.normal(size=2 * n),
        "weight": rng.choice([0.1, 1, 3], 2 * n),
        "l1": rng.choice([0, 0.1, 1]),
        "lowest": lowest,
        "available": available,
        "rating": rating,
        "rows": rows,
        "low": low,
        "high": high,
        "penalty": rng.choice([1.0, 30, 1000], len(rows)),
        "circles": circles,
    }


def in_cvxpy(target, weight, l1, lowest, available, rating, rows, low, high, penalty, circles):
    x, m = cp.Variable(len(target)), len(rows) - 2 * circles
    p, q, values = x[: len(rating)], x[len(rating) :], rows @ x
    below = np.flatnonzero(np.isfinite(low[:m]))
    cost = weight @ cp.square(x - target) + l1 * cp.norm1(q)
    cost += penalty[:m] @ cp.pos(values[:m] - high[:m])
    cost += penalty[below] @ cp.pos(low[below] - values[below]) if len(below) else 0
    for j in range(m, m + circles):
        pair = [j, j + circles]
        distance = cp.norm(values[pair] - (low[pair] + high[pair]) / 2)
        cost += penalty[j] * cp.pos(distance - (high[j] - low[j]) / 2)
    within = [p >= lowest, p <= available, cp.norm(cp.vstack([p, q]), axis=0) <= rating]
    return cp.Problem(cp.Minimize(cost), within), x


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(conic, "solve", lambda *_: pytest.fail("Newton's method gave up"))


def assert_agrees_with_cvxpy(program, **how):
    problem, x = in_cvxpy(**program)
    best = problem.solve(solver="CLARABEL")
    reference, x.value = x.value, cosim.dispatch(**program, **how)
    assert problem.objective.value == pytest.approx(best, rel=2e-6, abs=2e-6)
    assert max(limit.violation().max() for limit in problem.constraints) < 1e-6
    assert x.value == pytest.approx(reference, abs=1e-3 * np.sqrt(1 + best))


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 900), marks=pytest.mark.slow)])
def test_newton_agrees_with_cvxpy(seeds, no_fallback):
    for seed in seeds:
        assert_agrees_with_cvxpy(random_program(seed), solver="newton")


def test_clarabel_agrees_with_cvxpy():
    for seed in range(15):
        assert_agrees_with_cvxpy(random_program(seed), solver="clarabel")


def test_the_answer_does_not_depend_on_the_guess(no_fallback):
    for seed in range(100):
        program, rng = random_program(seed), np.random.default_rng(seed)
        guess = rng.normal(size=len(program["low"])) * rng.choice([0, 1, 1e4], len(program["low"]))
        cold = cosim.dispatch(**program, solver="newton")
        assert cosim.dispatch(**program, multipliers=guess) == pytest.approx(cold, abs=1e-5)


def test_the_last_multipliers_leave_nothing_to_do(monkeypatch):
    program = random_program(3) | {"circles": 0}
    multipliers = np.zeros(len(program["low"]))
    first = cosim.dispatch(**program, multipliers=multipliers)
    monkeypatch.setattr(dual, "ascend", lambda *_: pytest.fail("it took a step"))
    assert cosim.dispatch(**program, multipliers=multipliers) == pytest.approx(first, abs=1e-9)
    assert multipliers.any()


@pytest.mark.parametrize("solver", ["newton", "clarabel"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_unit_of_the_cost_does_not_matter(solver, factor):
    program = random_program(5)
    scaled = program | {name: factor * program[name] for name in ("weight", "l1", "penalty")}
    expected = cosim.dispatch(**program, solver="newton")
    assert cosim.dispatch(**scaled, solver=solver) == pytest.approx(expected, abs=1e-3)


def test_clarabel_takes_over_from_newton(monkeypatch):
    program = random_program(3)
    free_q = program | {"weight": program["weight"] * np.repeat([1, 0], len(program["rating"]))}
    problem, x = in_cvxpy(**free_q)
    best = problem.solve()
    x.value = cosim.dispatch(**free_q, solver="newton")
    assert problem.objective.value == pytest.approx(best, rel=1e-5)
    monkeypatch.setattr(dual, "NEWTON_STEPS", 0)
    assert_agrees_with_cvxpy(program, solver="newton")


@pytest.mark.parametrize("name", ["target", "weight", "available", "low", "penalty", "multipliers"])
def test_a_wrong_size_is_named(name):
    with pytest.raises(ValueError, match=name):
        cosim.dispatch(**random_program(3) | {name: np.ones(1000)})


@pytest.mark.parametrize("name", ["target", "weight", "available", "rating", "rows", "high"])
def test_nan_is_never_answered(name):
    program = random_program(3)
    program[name].flat[0] = np.nan
    with pytest.raises((ValueError, cosim.RunError)):
        cosim.dispatch(**program, solver="newton")


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
def test_clarabel_stops_at_a_signal(monkeypatch):
    made, iterations = conic.clarabel.DefaultSolver, []

    class Signalling:
        def __init__(self, *program):
            self.solve = (inner := made(*program)).solve
            self.inner = inner

        def set_termination_callback(self, should_stop):
            def callback(info):
                iterations.append(info.iterations)
                if len(iterations) == 2:
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                    heard.wait(5)
                    threading.Event().wait(0.2)
                return should_stop(info)

            self.inner.set_termination_callback(callback)

    def hear(*_):
        heard.set()
        raise KeyboardInterrupt

    heard, before = threading.Event(), signal.signal(signal.SIGINT, hear)
    monkeypatch.setattr(conic.clarabel, "DefaultSolver", Signalling)
    try:
        with pytest.raises(KeyboardInterrupt):
            cosim.dispatch(**random_program(3), solver="clarabel")
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(iterations) < 5


def test_a_sparse_sensitivity_serves_as_its_matrix(monkeypatch):
    monkeypatch.setattr(sensitivity, "MAX_DENSE_ENTRIES", 0)
    monkeypatch.setattr(sensitivity, "MAX_KEPT_ENTRIES", 100)
    feeder, rng = feeder_of(), np.random.default_rng(0)
    model = cosim.LinearModel(feeder)
    k, others = (model.sensitivity(np.arange(*own), feeder.ders) for own in [(36,), (36, 39)])
    plain, scale = rng.normal(size=36), rng.normal(size=40)
    stacked = k.stacked([plain, others], scale)
    dense = scale[:, None] * np.vstack([k.toarray(), plain, others.toarray()])
    assert stacked @ plain == pytest.approx(dense @ plain)
    assert scale @ stacked == pytest.approx(scale @ dense)
    for chosen in rng.integers(0, 40, (5, 4)):
        assert stacked[chosen] == pytest.approx(dense[chosen])
    assert stacked.largest == pytest.approx(abs(dense).max())
