"""The `feeder` profile."""

import warnings
from collections.abc import Sequence

import numpy as np

import cosim

from ..reading import Term


class FromFeeder(cosim.Profile):
    """The time series that came with the feeder: OpenDSS's load shapes, or SimBench's profiles."""

    gives_power = True
    fixed_loads: Sequence[str] = ()

    def setup(self) -> None:
        quantity, feeder = self.context.quantity, self.context.feeder
        self._sunless_kva = np.zeros(0)
        if quantity in ("load", "load_q"):
            terms = self._load_terms(feeder)
        elif quantity == "solar":
            terms = self._solar_terms(feeder)
        elif quantity == "slack":
            terms = [feeder.own.slack_pu or (abs(feeder.slack_pu).mean(), None)]
        else:
            raise cosim.InputError(f"no feeder has a {quantity} of its own. Choose another plugin")
        if quantity != "load_q" and not any(shape for _, shape in terms):
            warnings.warn(
                f"profiles.{quantity}: the feeder has no time series for it, so it stays as the "
                "source sets it",
                stacklevel=2,
            )
        numbers = {shape: k for k, shape in enumerate(dict.fromkeys(shape for _, shape in terms))}
        self._shapes = [feeder.own.shapes[shape] if shape else np.ones_like for shape in numbers]
        self._shape_of = np.array([numbers[shape] for _, shape in terms])
        self._factor = np.array([factor for factor, _ in terms])

    def values(self, time_s: np.ndarray) -> np.ndarray:
        shapes = np.column_stack([shape(time_s) for shape in self._shapes])
        values = shapes[:, self._shape_of] * self._factor
        if self._sunless_kva.any():
            mean_share = values.sum(axis=1) / self._sunny_kva
            values += np.outer(mean_share, self._sunless_kva)
        return values

    def _load_terms(self, feeder: cosim.Feeder) -> list[Term]:
        loads, is_p = feeder.loads, self.context.quantity == "load"
        own = feeder.own.load_p_kw if is_p else feeder.own.load_q_kvar
        nominal = dict(zip(loads.names, loads.p_kw if is_p else loads.q_kvar, strict=True))
        self.fixed_loads = loads.take(np.flatnonzero(loads.fixed)).names
        names = (*self.context.devices, *self.fixed_loads)
        return [own.get(name, (nominal[name], None)) for name in names]

    def _solar_terms(self, feeder: cosim.Feeder) -> list[Term]:
        names, own = self.context.devices, feeder.own.p_available_kw
        is_sunless = np.array([name not in own for name in names])
        if is_sunless.all():
            raise cosim.InputError(
                'the feeder gives no sun for any inverter. Choose another plugin, such as "clouds"'
            )
        if is_sunless.any():
            warnings.warn(
                "profiles.solar: the inverters that the scenario adds have no sun of their own, so "
                "they get the mean share of their rating that the source's inverters have",
                stacklevel=2,
            )
        rating_kva = feeder.ders.rating_kva[: len(names)]
        self._sunless_kva, self._sunny_kva = rating_kva * is_sunless, rating_kva[~is_sunless].sum()
        return [own.get(name, (0.0, None)) for name in names]
