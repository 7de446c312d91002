"""The proved contraction and tracking bound hold; the stronger printed ones have exceptions."""

from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm

from cosim import InputError
from cosim.optimize import (
    Constants,
    Drift,
    Iterate,
    Parameters,
    Problem,
    check_conditions,
    distance,
    rate,
    step,
    theorem_steps,
    track,
    tracking_bound,
)

CONSTANTS = Constants(
    convexity_f=1, convexity_g=2, lipschitz_f=3, lipschitz_g=4, norm_A=2, norm_B=2
)
STEPS = theorem_steps(CONSTANTS)


def scale(rng):
    return 10 ** rng.uniform(-2, 2)


class Cost:
    """½ zᵀHz as the smooth part, and ½ Σ dᵢzᵢ² + μ‖z‖₁ through the prox."""

    def __init__(self, H, d, mu=0.0):
        self.H, self.d, self.mu = np.array(H, dtype=float), np.array(d, dtype=float), mu
        self.convexity = eigvalsh(self.H + np.diag(self.d))[0]
        self.lipschitz = norm(self.H, 2)

    @classmethod
    def random(cls, rng, size, smooth):
        """The convexity may sit in either part, and may be far above the Lipschitz constant."""
        root = rng.normal(size=(size, size))
        H = root @ root.T * scale(rng) * rng.choice([0, 1, 1])
        return cls(H, [scale(rng) for _ in range(size)], 0.0 if smooth else scale(rng))

    def prox(self, v, alpha):
        return np.sign(v) * np.maximum(np.abs(v) - alpha * self.mu, 0) / (1 + alpha * self.d)

    def gradient_for(self, z, price):
        """∇ of the smooth part, with the linear term that makes `price` a subgradient at z."""
        at_z = price - self.d * z - self.mu * np.sign(z)
        return lambda point: self.H @ (point - z) + at_z


def planted(f, g, A, B, b, x, y, gamma):
    """A problem built around its perturbed KKT point, which is thus known without any solver."""
    lam = -(A @ x + B @ y - b) / gamma
    grad_f, grad_g = f.gradient_for(x, A.T @ lam), g.gradient_for(y, B.T @ lam)
    return Problem(A, B, b, grad_f, f.prox, grad_g, g.prox), Iterate(x, y, lam)


def constants_of(f, g, As, Bs):
    norms = (max(norm(matrix, 2) for matrix in matrices) for matrices in (As, Bs))
    return Constants(f.convexity, g.convexity, f.lipschitz, g.lipschitz, *norms)


def random_case(rng, smooth=False):
    m, nx, ny = rng.integers(1, 5, size=3)
    A = np.outer(rng.normal(size=m), rng.normal(size=nx)) * scale(rng) ** 0.5
    B = rng.normal(size=(m, ny)) * scale(rng) ** 0.5
    return Cost.random(rng, nx, smooth), Cost.random(rng, ny, smooth), A, B


def random_parameters(rng, constants):
    """Anywhere in the allowed region, and often on its edge."""
    gamma = scale(rng)
    edge = theorem_steps(constants, rng.choice([1, rng.uniform(0.01, 1)]) / (1 + gamma), gamma)
    shares = rng.choice([1, 1, 1, 0.5, 0.01], size=2)
    return replace(edge, alpha1=edge.alpha1 * shares[0], alpha2=edge.alpha2 * shares[1])


def worst_factor(f, g, A, B, parameters):
    """The most that one step can multiply the distance by, from any start, for quadratic costs."""
    (m, nx), ny = A.shape, B.shape[1]
    problem, _ = planted(f, g, A, B, np.zeros(m), np.zeros(nx), np.zeros(ny), parameters.gamma)
    root = np.repeat(astuple(parameters)[:3], [nx, ny, m]) ** 0.5
    starts = (Iterate(*np.split(row, [nx, nx + ny])) for row in np.diag(root))
    return norm([np.concatenate(step(problem, w, parameters)) / root for w in starts], 2)


def drifting(f, g, As, Bs, bs, xs, ys, parameters, start=None):
    """The distance from `start`, the error at each instant, and the drift of the sequence."""
    instants = zip(As, Bs, bs, xs, ys, strict=True)
    problems, targets = zip(*(planted(f, g, *i, parameters.gamma) for i in instants), strict=True)
    start = start or targets[0]
    iterates = track(problems, parameters, start)
    errors = [distance(*pair, parameters) for pair in zip(iterates, targets, strict=True)]
    moves = (max(norm(b - a, 2) for a, b in pairwise(path)) for path in (xs, ys, As, Bs, bs))
    drift = Drift(*moves, radius_x=max(map(norm, xs)), radius_y=max(map(norm, ys)))
    return distance(start, targets[0], parameters), errors, drift


def test_contraction_from_the_worst_start_on_random_quadratic_problems():
    rng = np.random.default_rng(0)
    tightest = 0
    for _ in range(600):
        f, g, A, B = random_case(rng, smooth=True)
        constants = constants_of(f, g, [A], [B])
        parameters = random_parameters(rng, constants)
        factor, delta = worst_factor(f, g, A, B, parameters), rate(parameters, constants)
        assert factor**2 * (1 + delta) <= 1 + 1e-13
        if delta > 1e-6:
            tightest = max(tightest, delta / (factor**-2 - 1))
    assert tightest > 0.4, "a rate far too low would pass the check above"


def test_contraction_on_random_problems_with_l1_terms():
    rng = np.random.default_rng(1)
    for _ in range(200):
        f, g, A, B = random_case(rng)
        constants = constants_of(f, g, [A], [B])
        parameters = random_parameters(rng, constants)
        x, y, b = (rng.normal(size=n) * rng.integers(2, size=n) for n in map(len, (A.T, B.T, A)))
        problem, target = planted(f, g, A, B, b, x, y, parameters.gamma)
        start = Iterate(*(part + scale(rng) * rng.normal(size=part.size) for part in target))
        iterates = [start, *track([problem] * 10, parameters, start)]
        shrink = (1 + rate(parameters, constants)) ** -0.5
        for before, after in pairwise(distance(w, target, parameters) for w in iterates):
            assert after <= before * shrink + 1e-11


def test_tracking_bound_on_random_drifting_problems():
    rng = np.random.default_rng(2)

    def path(first):
        """Still, a ramp, or a random walk."""
        moves = rng.normal(size=(rng.choice([1, 40]), *first.shape)) * np.ones((40, *first.shape))
        return first + np.cumsum(moves, axis=0) * rng.choice([0, 1e-3, 3e-2])

    for _ in range(100):
        f, g, A, B = random_case(rng)
        vectors = [rng.normal(size=len(matrix)) for matrix in (A, A.T, B.T)]
        As, Bs, bs, xs, ys = map(path, (A, B, *vectors))
        constants = constants_of(f, g, As, Bs)
        parameters = random_parameters(rng, constants)
        start = Iterate(xs[0] + 1, ys[0], bs[0]) if rng.random() < 0.3 else None
        first, errors, drift = drifting(f, g, As, Bs, bs, xs, ys, parameters, start)
        for k, error in enumerate(errors, 1):
            bound = tracking_bound(parameters, constants, drift, iterations=k, start_distance=first)
            assert error <= bound + 1e-10


@pytest.mark.parametrize(
    ("f", "g", "A", "B", "beta", "gamma"),
    [
        (Cost([[1, 2], [2, 4]], [0, 1000]), Cost([[1]], [0]), [[0.1, 0]], [[1]], 0.5, 1),
        (Cost([[0]], [10]), Cost([[1]], [1]), [[0.1]], [[2]], 0.1, 9),
    ],
)
def test_the_printed_factor_holds_only_for_the_squared_distance(f, g, A, B, beta, gamma):
    constants = constants_of(f, g, [A], [B])
    parameters = theorem_steps(constants, beta, gamma)
    printed = 1 / (1 + rate(parameters, constants))
    factor = worst_factor(f, g, np.array(A), np.array(B), parameters)
    assert printed + 1e-3 < factor < printed**0.5


def test_the_printed_rate_fails_for_shorter_steps_that_the_theorem_allows():
    cost, one = Cost([[1]], [0]), np.eye(1)
    constants = constants_of(cost, cost, [one], [one])
    longest = theorem_steps(constants)
    short = replace(longest, alpha1=longest.alpha1 / 10)
    achieved = worst_factor(cost, cost, one, one, short) ** -2 - 1
    assert rate(short, constants) < achieved < rate(longest, constants) / 2


def test_the_printed_tracking_bound_fails_for_a_small_perturbation():
    cost, ones, zeros = Cost([[1]], [0]), np.ones((200, 1, 1)), np.zeros((200, 1))
    constants = constants_of(cost, cost, ones / 10, ones / 10)
    parameters = theorem_steps(constants, beta=0.5, gamma=0.1)
    ramp = np.arange(200.0)[:, None]
    _, errors, drift = drifting(cost, cost, ones / 10, ones / 10, ramp, zeros, zeros, parameters)
    printed = np.sqrt(2) * drift.b / rate(parameters, constants)
    assert 5 * printed < errors[-1] < tracking_bound(parameters, constants, drift)


def test_steps_and_rate_are_those_of_corollary_2():
    assert astuple(STEPS) == pytest.approx((1 / (1.5 * 4 + 9), 1 / (16 / 4 + 16 / 2), 0.5, 1))
    assert rate(STEPS, CONSTANTS) == pytest.approx(1 / 15)
    assert rate(replace(STEPS, alpha2=0.01), CONSTANTS) == pytest.approx(0.01)
    assert rate(replace(STEPS, gamma=0.01), CONSTANTS) == pytest.approx(0.005)


def test_a_block_with_no_step_limit_does_not_hold_the_rate_back():
    constants = Constants(3, 5, 0, 0, 0, 0)
    assert rate(theorem_steps(constants), constants) == pytest.approx(0.5)


def test_distance_and_bound_by_hand():
    parameters = Parameters(alpha1=0.25, alpha2=0.5, beta=0.1, gamma=2)
    first, second = Iterate([3, 4], [1], [2]), Iterate([0, 0], [0], [0])
    assert distance(first, second, parameters) ** 2 == pytest.approx(100 + 2 + 40)

    constants = Constants(1, 1, 0, 0, norm_A=1, norm_B=2)
    drift = Drift(x=1, y=2, A=3, B=4, b=5, radius_x=6, radius_y=7)
    psi, rho = np.sqrt(4 + 8 + 10 * ((1 + 4 + 5 + 18 + 28) / 2) ** 2), 1.2**-0.5
    assert tracking_bound(parameters, constants, drift) == pytest.approx(psi * rho / (1 - rho))
    third = tracking_bound(parameters, constants, drift, iterations=3, start_distance=9)
    assert third == pytest.approx(rho * (psi + rho * (psi + rho * 9)))


def test_the_bound_survives_a_rate_under_the_rounding_error():
    bound = tracking_bound(replace(STEPS, alpha1=1e-20), CONSTANTS, Drift(x=0, y=0, b=1))
    assert bound == pytest.approx(2 * np.sqrt(2) * 1e20)


@pytest.mark.filterwarnings("error")
def test_no_warning_on_the_edge_of_the_conditions():
    for gamma in np.linspace(0.01, 10, 50):
        parameters = theorem_steps(CONSTANTS, 1 / (1 + gamma), gamma)
        assert check_conditions(parameters, CONSTANTS) is None


@pytest.mark.parametrize(
    ("parameters", "constants", "named"),
    [
        (replace(STEPS, alpha1=0.07), CONSTANTS, ["alpha1"]),
        (replace(STEPS, alpha2=0.09), CONSTANTS, ["alpha2"]),
        (replace(STEPS, gamma=0), CONSTANTS, ["gamma"]),
        (Parameters(1, 1, 0.6, 1), CONSTANTS, ["beta * (1 + gamma)", "alpha1", "alpha2"]),
        (STEPS, replace(CONSTANTS, convexity_f=0, convexity_g=0), ["convexity_f", "convexity_g"]),
    ],
)
def test_one_warning_names_just_the_broken_conditions(parameters, constants, named):
    with pytest.warns(UserWarning) as caught:
        check_conditions(parameters, constants)
    (warning,) = caught
    clauses = str(warning.message).split(": ")[1].split("; ")
    assert [clause.split(" is ")[0] for clause in clauses] == named
    assert warning.filename == __file__
    with pytest.raises(InputError, match="theorem does not apply"):
        tracking_bound(parameters, constants, Drift(x=1, y=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(CONSTANTS, norm_A=-1), "norm_A must be finite and at least 0"),
        (lambda: theorem_steps(replace(CONSTANTS, convexity_g=0)), "g must be strongly convex"),
        (lambda: theorem_steps(CONSTANTS, beta=0.9), "is 1.8, above its limit of 1"),
        (lambda: Drift(x=None, y=1), "Drift.x must be one real number"),
        (lambda: Drift(x=1, y=1, A=1), "give radius_x"),
        (lambda: Drift(x=1, y=1, B=1), "give radius_y"),
        (lambda: tracking_bound(STEPS, CONSTANTS, Drift(1, 1), iterations=3), "Give both"),
        (
            lambda: tracking_bound(STEPS, CONSTANTS, Drift(1, 1), iterations=0, start_distance=1),
            "at least 1",
        ),
        (lambda: distance(([1], [1], [1]), ([1, 2], [1], [1]), STEPS), "second.x must have shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
