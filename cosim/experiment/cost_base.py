"""`cost.base_kva`: taking it from the ratings, and pointing out one that is far too large."""

import warnings
from dataclasses import replace

import numpy as np

from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance
from cosim.scenario.checked import Scenario
from cosim.scenario.schema import AUTOMATIC, Cost

FAR_ABOVE = 5.0
"""A base up to this many times the automatic one is never blamed."""
POINTLESS_SHARE = 0.2
"""Reactive power is pointless if it pays only once this share of the rating is curtailed."""


def with_cost_base(scenario: Scenario, feeder: Feeder) -> Scenario:
    """With a number in place of "auto", which is what plug-ins see and the trace stores."""
    cost = scenario.sections.cost
    if cost.base_kva != AUTOMATIC:
        _warn_if_q_is_pointless(cost, feeder)
        return scenario
    cost = cost.model_copy(update={"base_kva": automatic_kva(feeder)})
    return replace(scenario, sections=scenario.sections.model_copy(update={"cost": cost}))


def automatic_kva(feeder: Feeder) -> float:
    """The typical rating of whole inverters and devices, to three digits.

    Phases are added up, so that it is the same whichever loads a seed gives PV to.
    """
    if not len(feeder.ders):
        return Cost().base_kva
    unit = np.unique(feeder.der_units, return_inverse=True)[1]
    return float(f"{_typical(np.bincount(unit, feeder.ders.rating_kva)):.3g}")


def _typical(rating_kva: np.ndarray) -> float:
    """The mean, weighted by the ratings themselves: large inverters do most of the work."""
    return float(rating_kva @ rating_kva / rating_kva.sum())


def _warn_if_q_is_pointless(cost: Cost, feeder: Feeder) -> None:
    """To lower a voltage by R ΔP + X ΔQ, the first kvar pays once 2 c_p ΔP / R > c_l1 base / X."""
    if cost.base_kva <= FAR_ABOVE * automatic_kva(feeder) or not len(feeder.ders):
        return
    rating_kva = _typical(feeder.ders.rating_kva)
    # Where X exceeds R on average, some nodes still see mostly R.
    curtailed_kw = cost.reactive_l1 * cost.base_kva / (2 * cost.curtailment)
    curtailed_kw *= max(1.0, _r_over_x(feeder))
    if curtailed_kw > POINTLESS_SHARE * rating_kva:
        share = f"{curtailed_kw / rating_kva:.0%}" if curtailed_kw < rating_kva else "all"
        warnings.warn(
            f"cost.base_kva, {cost.base_kva:g}, is so far above the inverters' {rating_kva:.3g} "
            f"kVA that they curtail {share} of their rating before any reactive power pays. "
            f'Set cost.base_kva = "{AUTOMATIC}"',
            stacklevel=5,
        )


def _r_over_x(feeder: Feeder) -> float:
    """Of the impedance that the inverters see together."""
    impedance, across = Impedance(feeder), feeder.ders.incidence(len(feeder.conductors))
    current = across.T @ (
        feeder.ders.rating_kva * np.exp(1j * np.angle(across @ impedance.no_load))
    )
    z = np.vdot(current, impedance.times(current))
    return float(z.real / z.imag) if z.imag > 0 else 1.0
