"""What the inverters and devices gave at an earlier time, and what they will offer next.

Times here are in periods. x is every P and then every Q, in per unit of the cost's base.
"""

import math
from typing import Any

import numpy as np

import cosim

from ..feedback import CLOCK_ROUNDING_S, HIGHEST_LOSS
from ..records import constants, records

LONGEST_LEAD = 2.5
"""Sunshine is carried along its last slope by at most this many periods."""
SLOPE_MEMORY = 0.002
"""The weight of one period in learning how much of a slope lasts into the next."""
OFFSET_RATE = 0.5
"""The share of a departure from its commands that one report adds to an inverter's offset."""
NOISE_BAND = 4.0
"""A departure within this many standard deviations of the meter's noise is none."""
ROUNDING_PU = 1e-9
RARE = 1e-3
"""A run of lost commands that is less likely than this is taken for disobedience."""
GUESS_ERROR = 0.5
"""The error of a guessed output, as a share of its distance from the last report."""


@cosim.compiled_in_place
def _sunshine(report: Any, time: float, persistence: float) -> float:
    """The highest P on offer at that time."""
    lead = min(time - report.time, LONGEST_LEAD)
    return max(report.highest + persistence * report.slope * lead, report.lowest)


@cosim.compiled_in_place
def _departure(
    report: Any, commands: np.ndarray, i: int, n: int, setting: Any
) -> tuple[float, float]:
    """How far a report lies from the nearest of the commands that may have been in force."""
    newest = math.ceil(report.time - setting.rounding) - 1
    nearest, off_p, off_q = np.inf, 0.0, 0.0
    for sent in range(newest, newest - int(setting.window), -1):
        if sent < 0:  # It had none yet.
            return 0.0, 0.0
        command = commands[sent % len(commands)]
        dp = report.p - min(max(command[i], report.lowest), report.highest)
        dq = report.q - command[n + i]
        distance = max(abs(dp), abs(dq))
        if distance <= setting.band:
            return 0.0, 0.0
        if distance < nearest:
            nearest, off_p, off_q = distance, dp, dq
    return off_p, off_q


@cosim.compiled_in_place
def _take_reports(
    now: int,
    age_s: np.ndarray,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
    lowest_kw: np.ndarray,
    highest_kw: np.ndarray,
    preferred_kw: np.ndarray,
    reports: np.ndarray,
    commands: np.ndarray,
    offset: np.ndarray,
    ders: np.ndarray,
    x: np.ndarray,
    settings: np.ndarray,
) -> None:
    setting, n = settings[0], len(reports)
    per_kw, lasted, before = 1 / setting.base_kva, 0.0, 0.0
    for i, report in enumerate(reports):
        time = now - age_s[i] / setting.period_s
        if time > report.time + setting.rounding:
            highest = highest_kw[i] * per_kw
            if report.is_pv:
                slope = (highest - report.highest) / (time - report.time)
                lasted, before = lasted + slope * report.slope, before + report.slope**2
                report.slope = slope
            report.time, report.p, report.q = time, p_kw[i] * per_kw, q_kvar[i] * per_kw
            report.lowest, report.highest = lowest_kw[i] * per_kw, highest
            off_p, off_q = _departure(report, commands, i, n, setting)
            offset[i] += OFFSET_RATE * (off_p - offset[i])
            offset[n + i] += OFFSET_RATE * (off_q - offset[n + i])
    # The persistence is the regression of each slope on the one before.
    setting.lasted += SLOPE_MEMORY * (lasted - setting.lasted)
    setting.before += SLOPE_MEMORY * (before - setting.before)
    if setting.before > 0:
        setting.persistence = min(max(setting.lasted / setting.before, 0.0), 1.0)

    for i, der in enumerate(ders):
        der.lowest = reports[i].lowest
        highest = _sunshine(reports[i], now + setting.delay + 1, setting.persistence)
        der.highest = min(highest, der.rating)
        preferred = der.highest if reports[i].is_pv else preferred_kw[i] * per_kw
        x[i] += preferred - der.preferred  # Each keeps its distance from what it prefers.
        der.preferred = preferred


@cosim.compiled_in_place
def _gave(
    now: int,
    age: int,
    reports: np.ndarray,
    commands: np.ndarray,
    offset: np.ndarray,
    x: np.ndarray,
    settings: np.ndarray,
) -> float:
    setting, n, variance = settings[0], len(reports), 0.0
    sent = math.ceil(now - age - setting.delay - setting.rounding) - 1
    command = commands[sent % len(commands)]
    for i, report in enumerate(reports):
        p, q = report.p, report.q
        if int(now - report.time + setting.rounding) != age and sent >= 0:
            highest = _sunshine(report, now - age, setting.persistence)
            p = min(max(command[i], report.lowest), highest) + offset[i]
            q = command[n + i] + offset[n + i]
            variance += GUESS_ERROR**2 * ((p - report.p) ** 2 + (q - report.q) ** 2)
        x[i], x[n + i] = p, q
    return setting.noise**2 + variance / len(x)


class Inverters:
    """Keeps their newest reports, and the commands that may still be on their way."""

    def __init__(self, context: cosim.Context) -> None:
        n, base = len(context.ders), context.cost.base_kva
        delay, loss = context.delay_s / context.period_s, min(context.loss, HIGHEST_LOSS)
        # Jitter may shorten the delay to nothing, and loss leaves an older command in force.
        window = 1 + math.ceil(delay) + (math.ceil(math.log(RARE, loss)) if loss else 0)
        noise, rounding = context.sensors.power_noise_kw / base, CLOCK_ROUNDING_S / context.period_s
        self._settings = constants(
            base_kva=base,
            period_s=context.period_s,
            rounding=rounding,
            delay=delay,
            window=window,
            noise=noise,
            band=NOISE_BAND * noise + ROUNDING_PU,
            lasted=0,
            before=0,
            persistence=1,
        )
        unknown = dict.fromkeys(("p", "q", "lowest", "highest", "slope"), 0.0)
        self._reports = records(n, is_pv=~context.is_device, time=-np.inf, **unknown)
        self.commands = np.zeros((2 * window + 2, 2 * n))
        """Row `now % len(commands)` takes the command of this period."""
        self.offset = np.zeros(2 * n)
        """What each gives beyond its command, as when it is tripped or overridden."""
        self.x = np.zeros(2 * n)
        self.now = -1
        """The number of this period."""

    def predict(self, obs: cosim.Observation, ders: np.ndarray, plan: np.ndarray) -> None:
        """Begin a period. Put into `ders` the offers of when its command will act."""
        self.now += 1
        _take_reports(
            self.now,
            obs.der_age_s,
            obs.der_p_kw,
            obs.der_q_kvar,
            obs.p_min_kw,
            obs.p_max_kw,
            obs.p_preferred_kw,
            self._reports,
            self.commands,
            self.offset,
            ders,
            plan,
            self._settings,
        )

    def recall(self, age: int) -> float:
        """Put into `x` what they gave so many periods ago. Returns its entries' mean variance.

        Where no report is of that time, it is a guess from the command that was in force.
        """
        return _gave(
            self.now, age, self._reports, self.commands, self.offset, self.x, self._settings
        )
