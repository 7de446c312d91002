"""The fixed-point iteration v ← w + Z Hᵀ conj(s / H v), for many cases side by side.

The cases lie as `side_by_side` describes, and a case's voltages freeze once they have settled.

Voltages lie in the order in which the factors of Z give them, and ground comes last. So no pass of
an iteration only reorders.
"""

import numpy as np

from cosim.jit import compiled_in_place
from cosim.physics.circuit import load_factor
from cosim.physics.side_by_side import IM, RE

VOLTAGE, NO_LOAD, WORK = range(3)
"""The vectors along conductors. WORK holds the currents, and then Z times them."""
MOVE, UNSETTLED, SLACK_P, SLACK_Q, SUM_P, SUM_Q = range(6)
"""The numbers of each case. The SLACK ones are what is injected straight into the slack bus."""


@compiled_in_place
def iterate(
    width: int | None,
    tolerance: float,
    most_iterations: int,
    vectors: np.ndarray,
    power: np.ndarray,
    numbers: np.ndarray,
    devices: np.ndarray,
    nodes: np.ndarray,
    terms: np.ndarray,
    steps: np.ndarray,
    forward: int,
    inverse_pivot: np.ndarray,
    entry: np.ndarray,
    place: np.ndarray,
    readings: np.ndarray,
    voltage: np.ndarray,
    der: np.ndarray,
    load: np.ndarray,
) -> bool:
    """Solve, from `der` and `load` as [case, every P then every Q], into `readings` and `voltage`.

    `place` is where each conductor's voltage lies, and `entry` where that place's current goes.
    Returns whether every case settled. `numbers[UNSETTLED]` marks those that did not.
    """
    cases = 1 if width is None else width
    v, w, work = vectors[VOLTAGE], vectors[NO_LOAD], vectors[WORK]
    ders, loads = der.shape[1] // 2, load.shape[1] // 2
    for c in range(cases):
        numbers[UNSETTLED, c] = 1
        for k in range(ders):
            power[RE, k, c], power[IM, k, c] = der[c, k], der[c, ders + k]
        for k in range(loads):
            power[RE, ders + k, c], power[IM, ders + k, c] = -load[c, k], -load[c, loads + k]

    is_settled = False
    for _ in range(most_iterations):
        _inject(devices, entry, power, v, work, numbers, width)
        _substitute(steps[:forward], work, width)
        _divide(inverse_pivot, work, width)
        _substitute(steps[forward:], work, width)
        is_settled = _move(v, w, work, numbers, tolerance, width)
        if is_settled:
            break
    _read(v, nodes, terms, numbers, work, readings, width)
    for c in range(cases):
        for i in range(len(place)):
            voltage[c, i] = complex(v[RE, place[i], c], v[IM, place[i], c])
    return is_settled


@compiled_in_place
def _inject(
    devices: np.ndarray,
    entry: np.ndarray,
    power: np.ndarray,
    v: np.ndarray,
    current: np.ndarray,
    numbers: np.ndarray,
    width: int | None,
) -> None:
    """current ← Hᵀ conj(s / H v)"""
    cases = 1 if width is None else width
    everything, ground = current.flat, v.shape[1] - 1
    for i in range(current.size):
        everything[i] = 0.0
    for c in range(cases):
        numbers[SUM_P, c] = numbers[SUM_Q, c] = 0.0
    for k in range(len(devices)):
        device = devices[k]
        plus, minus = np.uint32(device["plus"]), np.uint32(device["minus"])
        into, out_of = entry[plus], entry[minus]
        if device["constant"] and minus == ground and not device["at_slack"]:  # The usual case.
            for c in range(cases):
                re, im = v[RE, plus, c], v[IM, plus, c]
                i_re, i_im = _current(power[RE, k, c], power[IM, k, c], re, im)
                current[RE, into, c] += i_re
                current[IM, into, c] += i_im
            continue
        for c in range(cases):
            re, im = v[RE, plus, c] - v[RE, minus, c], v[IM, plus, c] - v[IM, minus, c]
            p, q = power[RE, k, c], power[IM, k, c]
            if not device["constant"]:
                level = np.sqrt(re * re + im * im) / device["rated_pu"]
                p *= load_factor(level, device["p_exponent"], device)
                q *= load_factor(level, device["q_exponent"], device)
            i_re, i_im = _current(p, q, re, im)
            current[RE, into, c] += i_re
            current[IM, into, c] += i_im
            current[RE, out_of, c] -= i_re
            current[IM, out_of, c] -= i_im
            if device["at_slack"]:
                numbers[SUM_P, c] += p
                numbers[SUM_Q, c] += q


@compiled_in_place
def _current(p: float, q: float, re: float, im: float) -> tuple[float, float]:
    """conj(s / u), as conj(s) u / |u|²."""
    per_square = 1 / (re * re + im * im)
    g, b = p * per_square, -q * per_square
    return g * re - b * im, g * im + b * re


@compiled_in_place
def _divide(inverse_pivot: np.ndarray, x: np.ndarray, width: int | None) -> None:
    cases = 1 if width is None else width
    for i in range(len(inverse_pivot)):
        g, b = inverse_pivot[i].real, inverse_pivot[i].imag
        for c in range(cases):
            re, im = x[RE, i, c], x[IM, i, c]
            x[RE, i, c], x[IM, i, c] = re * g - im * b, re * b + im * g


@compiled_in_place
def _substitute(steps: np.ndarray, x: np.ndarray, width: int | None) -> None:
    """x[target] -= weight * x[source]"""
    cases = 1 if width is None else width
    for k in range(len(steps)):
        target, source = steps[k]["target"], steps[k]["source"]
        g, b = steps[k]["weight"].real, steps[k]["weight"].imag
        for c in range(cases):
            re, im = x[RE, source, c], x[IM, source, c]
            x[RE, target, c] -= g * re - b * im
            x[IM, target, c] -= g * im + b * re


@compiled_in_place
def _move(
    v: np.ndarray,
    w: np.ndarray,
    rise: np.ndarray,
    numbers: np.ndarray,
    tolerance: float,
    width: int | None,
) -> bool:
    """v ← w + rise, in the cases that had not settled. Returns whether all now have."""
    cases = 1 if width is None else width
    for c in range(cases):
        numbers[MOVE, c] = 0.0  # It counts the conductors that move by the tolerance or more.
    for i in range(v.shape[1] - 1):
        for c in range(cases):
            re, im = w[RE, i, c] + rise[RE, i, c], w[IM, i, c] + rise[IM, i, c]
            old_re, old_im, goes_on = v[RE, i, c], v[IM, i, c], numbers[UNSETTLED, c] > 0
            is_still = (re - old_re) ** 2 + (im - old_im) ** 2 < tolerance**2
            numbers[MOVE, c] += 0.0 if is_still else 1.0
            v[RE, i, c], v[IM, i, c] = re if goes_on else old_re, im if goes_on else old_im
    is_settled = True
    for c in range(cases):
        if numbers[UNSETTLED, c]:
            numbers[SLACK_P, c], numbers[SLACK_Q, c] = numbers[SUM_P, c], numbers[SUM_Q, c]
            numbers[UNSETTLED, c] = min(numbers[MOVE, c], 1.0)
            is_settled &= numbers[MOVE, c] == 0
    return is_settled


@compiled_in_place
def _read(
    v: np.ndarray,
    nodes: np.ndarray,
    terms: np.ndarray,
    numbers: np.ndarray,
    scratch: np.ndarray,
    readings: np.ndarray,
    width: int | None,
) -> None:
    """The voltages' sizes, and the flows at the head and the ties."""
    cases = 1 if width is None else width
    for n in range(len(nodes)):
        plus, minus, rated_pu = nodes[n]["plus"], nodes[n]["minus"], nodes[n]["rated_pu"]
        for c in range(cases):
            re, im = v[RE, plus, c] - v[RE, minus, c], v[IM, plus, c] - v[IM, minus, c]
            scratch[RE, 0, c] = np.sqrt(re**2 + im**2) / rated_pu
        for c in range(cases):
            readings[c, n] = scratch[RE, 0, c]
    for c in range(cases):
        readings[c, len(nodes) :] = 0
        readings[c, len(nodes)] = -numbers[SLACK_P, c]
        readings[c, len(nodes) + 1] = -numbers[SLACK_Q, c]
        for term in terms:
            at, of = term["at"], term["of"]
            current = term["y"] * complex(v[RE, of, c], v[IM, of, c])
            s = complex(v[RE, at, c], v[IM, at, c]) * np.conj(current)
            readings[c, term["p"]] += s.real
            readings[c, term["q"]] += s.imag
