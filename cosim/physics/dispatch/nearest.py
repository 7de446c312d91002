"""The program without its rows, which each inverter solves alone."""

import numpy as np

from cosim.jit import compiled_in_place

ON_THE_CIRCLE = 1e-14
MAX_ITERATIONS = 50


@compiled_in_place
def nearest(
    aim: np.ndarray,
    weight: np.ndarray,
    l1: float,
    lowest: np.ndarray,
    highest: np.ndarray,
    rating: np.ndarray,
    x: np.ndarray,
    give: np.ndarray,
) -> None:
    """x ← argmin Σ weight (x − aim)² + l1 Σ |Q|, over lowest ≤ P ≤ highest and P² + Q² ≤ rating².

    give[der] ← (a, b, c), which says how that inverter gives way to a price on its P and Q:

        −∂(P, Q) / ∂price = (a, b)ᵀ (a, b) + (0, c)ᵀ (0, c)
    """
    n = len(rating)
    for i in range(n):
        w_p, w_q, size = weight[i], weight[n + i], rating[i]
        p = aim[i]
        q = np.sign(aim[n + i]) * max(abs(aim[n + i]) - l1 / (2 * w_q), 0.0)
        is_q_free = q != 0 or l1 == 0
        a, b, c = np.sqrt(0.5 / w_p), 0.0, np.sqrt(0.5 / w_q) * is_q_free

        on_disc = p
        if p * p + q * q > size * size:
            mu = _price_of_rating(p, q, w_p, w_q, size)
            on_disc, q_on_disc = p * w_p / (w_p + mu), q * w_q / (w_q + mu)
            if lowest[i] <= on_disc <= highest[i]:  # It can only slide along the circle.
                p, q = on_disc, q_on_disc
                slide = is_q_free / np.sqrt(2 * ((w_p + mu) * q * q + (w_q + mu) * p * p))
                a, b, c = -q * slide, p * slide, 0.0
        if not lowest[i] <= on_disc <= highest[i]:
            p, a = min(max(on_disc, lowest[i]), highest[i]), 0.0
            room = np.sqrt(max(size * size - p * p, 0.0))
            if abs(q) >= room:
                q, c = np.sign(q) * room, 0.0
        x[i], x[n + i] = p, q
        give[i, 0], give[i, 1], give[i, 2] = a, b, c


@compiled_in_place
def _price_of_rating(p: float, q: float, w_p: float, w_q: float, size: float) -> float:
    """The μ that puts (p w_p / (w_p + μ), q w_q / (w_q + μ)) on the circle.

    Newton's method on 1 / length, which is concave in μ, and linear if the weights are equal.
    """
    mu = 0.0
    for _ in range(MAX_ITERATIONS):
        p2, q2 = (p * w_p / (w_p + mu)) ** 2, (q * w_q / (w_q + mu)) ** 2
        excess = np.sqrt(p2 + q2) / size - 1
        if excess < ON_THE_CIRCLE:
            break
        mu += excess * (p2 + q2) / (p2 / (w_p + mu) + q2 / (w_q + mu))
    return mu
