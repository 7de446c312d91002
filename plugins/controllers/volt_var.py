"""The local rules of IEEE 1547-2018, category B."""

import warnings
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

import cosim

from ..batched import Batched


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) < 2 or any(left[0] >= right[0] for left, right in pairwise(points)):
        raise ValueError("give two or more [voltage_pu, share] points, in rising order of voltage")
    if any(not (0 < voltage < 2 and abs(share) <= 1) for voltage, share in points):
        raise ValueError("give voltages in per unit, and shares of the rating between -1 and 1")
    return points


Curve = Annotated[tuple[tuple[float, float], ...], AfterValidator(_rising)]


class VoltVar(Batched, cosim.Controller):
    """IEEE 1547-2018 volt-var, with optional volt-watt, each inverter on its own voltage.

    For an inverter with several phases that is their mean, so that they all act alike.
    """

    local = True

    class Options(cosim.Options):
        curve: Curve = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
        """Points [voltage in pu, Q as a share of the rating]."""
        response: cosim.Duration = 5.0
        """The time in which Q covers 90% of a step."""
        volt_watt: bool = False
        """Whether to limit P as well."""
        watt_curve: Curve = ((1.06, 1.0), (1.10, 0.0))
        """Points [voltage in pu, highest P as a share of the rating]."""
        watt_response: cosim.Duration = 10.0
        """The time in which that limit covers 90% of a step."""
        shift_pu: float = Field(default=0.0, ge=-0.2, le=0.2)
        """Moves the volt-var curve along the voltage axis."""
        watt_shift_pu: float = Field(default=0.0, ge=-0.2, le=0.2)
        """Moves the volt-watt curve along the voltage axis."""
        each_phase: bool = False
        """Whether each phase acts on its own voltage, as in a bank of single-phase inverters."""

    tuning = {"shift_pu": (-0.05, 0.02), "watt_shift_pu": (-0.05, 0.0), "volt_watt": (False, True)}

    def setup(self) -> None:
        options, rating_kva = self.options, self.context.rating_kva
        self._var = np.array(options.curve).T + np.array([[options.shift_pu], [0]])
        self._watt = np.array(options.watt_curve).T + np.array([[options.watt_shift_pu], [0]])
        # A first-order lag leaves a tenth of a step after one response time.
        self._var_share, self._watt_share = (
            1 - 0.1 ** (self.context.period_s / response_s) if response_s else 1.0
            for response_s in (options.response, options.watt_response)
        )
        units = self.context.ders if options.each_phase else self.context.feeder.der_units
        _, self._unit, self._phases = np.unique(units, return_inverse=True, return_counts=True)
        self._warn_if_it_oscillates()
        shape = (*[self.context.cases] * self.batched, len(rating_kva))
        self._p_kw, self._q_kvar = np.full(shape, rating_kva), np.zeros(shape)

    def _warn_if_it_oscillates(self) -> None:
        """A loop of gain g that takes a share a of each step is stable if a (1 + g) < 2."""
        context, options = self.context, self.options
        var, watt = (np.max(-np.diff(y) / np.diff(x)) for x, y in (self._var, self._watt))
        shares = [self._watt_share * options.volt_watt * watt, self._var_share * var]
        rise = context.model.voltage @ np.outer(shares, context.rating_kva).ravel()
        if self._var_share + self._seen(rise).max(initial=0) > 2:
            warnings.warn(
                f"volt_var may oscillate on this feeder with a period of {context.period_s:g} s, "
                "which a real inverter would not. Shorten the step, or lengthen its response",
                stacklevel=2,
            )

    def _seen(self, by_node: np.ndarray) -> np.ndarray:
        """[der]: the mean over the phases of its unit."""
        own = by_node.take(self.context.der_nodes, axis=-1)
        if len(self._phases) == len(self._unit):
            return own
        by_unit = np.zeros((*own.shape[:-1], len(self._phases)))
        np.add.at(by_unit.T, self._unit, own.T)
        return (by_unit / self._phases).take(self._unit, axis=-1)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        v, rating_kva = self._seen(obs.voltage_pu), self.context.rating_kva
        self._q_kvar += self._var_share * (rating_kva * np.interp(v, *self._var) - self._q_kvar)
        if self.options.volt_watt:
            self._p_kw += self._watt_share * (rating_kva * np.interp(v, *self._watt) - self._p_kw)
        return cosim.Setpoints(self._p_kw, self._q_kvar)  # The inverters give Q priority.
