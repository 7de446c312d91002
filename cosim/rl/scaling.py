"""Between a policy's numbers, which are about 1, and a controller's, which have units.

The arithmetic is in two functions of plain arrays, which may have a leading axis of cases.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import InputError, suggest
from cosim.jit import compiled_in_place
from cosim.plugin.controller import Context, Observation, Setpoints
from cosim.rl.features import AGES, features


@compiled_in_place
def scale(values: np.ndarray, centre: np.ndarray, unit: np.ndarray, out: np.ndarray) -> None:
    for case in range(len(values)):
        own, scaled = values[case], out[case]
        for k in range(len(unit)):
            scaled[k] = (own[k] - centre[k]) / unit[k]


@compiled_in_place
def command(
    action: np.ndarray,
    lowest_kw: np.ndarray,
    preferred_kw: np.ndarray,
    highest_kw: np.ndarray,
    rating_kva: np.ndarray,
    is_device: np.ndarray,
    p_out: np.ndarray,
    q_out: np.ndarray,
) -> None:
    """From a share within ±1 for each P and then each Q, to kW and kvar.

    P goes from the lowest on offer at −1, through the preferred at 0, to the highest at 1. PV has
    nothing above its preferred P, so from 0 up it is not limited. Q is that share of the rating.
    All is rounded as `Simulation` rounds it, so that a policy acts in a run as in an episode.
    """
    n = len(rating_kva)
    for case in range(lowest_kw.size // n):
        for i in range(n):
            der, p, q = case * n + i, 2 * case * n + i, (2 * case + 1) * n + i
            p_share = min(max(action.flat[p], -1.0), 1.0)
            q_share = min(max(action.flat[q], -1.0), 1.0)
            preferred = preferred_kw.flat[der]
            if p_share < 0:
                p_kw = preferred + p_share * (preferred - lowest_kw.flat[der])
            elif is_device[i]:
                p_kw = preferred + p_share * (highest_kw.flat[der] - preferred)
            else:
                p_kw = rating_kva[i]
            p_out.flat[der], q_out.flat[der] = np.float32(p_kw), np.float32(q_share * rating_kva[i])


@compiled_in_place
def _is_finite(values: np.ndarray) -> bool:
    for value in values.flat:  # noqa: SIM110  Numba has no all() of a generator.
        if not math.isfinite(value):
            return False
    return True


def action_names(context: Context) -> tuple[str, ...]:
    return tuple(f"{name}[{der}]" for name in ("p", "q") for der in context.ders)


class Layout(NamedTuple):
    """What each entry of a policy's vectors stands for."""

    features: tuple[str, ...]
    observations: tuple[str, ...]
    actions: tuple[str, ...]

    def difference(self, other: "Layout") -> str | None:
        """The first, in words."""
        for kind in ("actions", "observations"):
            own, others = getattr(self, kind), getattr(other, kind)
            if own != others:
                pairs = zip((*own, "nothing"), (*others, "nothing"), strict=False)
                was, now = next(pair for pair in pairs if pair[0] != pair[1])
                return f"its {kind} have {was} where this scenario has {now}"
        return None


class Scaling:
    """Of one controller or agent. `observe` names the features; by default all but the ages."""

    def __init__(
        self, context: Context, obs: Observation, observe: Sequence[str] | None = None
    ) -> None:
        sensed = features(context, obs)
        if observe is None:
            observe = [name for name in sensed if name not in AGES]
        self.sensed = tuple(sensed)
        chosen = {name: sensed[name] for name in observe if name in sensed}
        self.layout = Layout(
            features=tuple(chosen),
            observations=tuple(
                name if label == "" else f"{name}[{label}]"
                for name, feature in chosen.items()
                for label in feature.labels
            ),
            actions=action_names(context),
        )
        self._rating_kva, self._is_device = context.rating_kva, context.is_device
        self._has_devices = bool(context.is_device.any())
        self._centre, self._unit = np.empty((2, len(self.layout.observations)))
        self._readers, first = [], 0
        for feature in chosen.values():
            where = slice(first, first := first + len(feature.labels))
            self._centre[where], self._unit[where] = feature.centre, feature.unit
            is_number = list(feature.labels) == [""]
            self._readers.append(((..., where.start if is_number else where), feature.read))

    def observation(self, obs: Observation) -> np.ndarray:
        is_batched = obs.der_p_kw.ndim > 1
        values = np.empty((len(obs.der_p_kw) if is_batched else 1, len(self._unit)))
        for where, read in self._readers:
            values[where] = read(obs)
        scaled = np.empty(values.shape, np.float32)
        scale(values, self._centre, self._unit, scaled)
        return scaled if is_batched else scaled[0]

    def checked(self, action: ArrayLike, cases: tuple[int, ...]) -> np.ndarray:
        shares, names = np.asarray(action), self.layout.actions
        if shares.shape != (shape := (*cases, len(names))) or shares.dtype.kind not in "fiu":
            raise InputError(
                f"the action is {shares.dtype} of shape {shares.shape}. Give real numbers of shape "
                f"{shape}: one for each inverter's P, and then one for each Q"
            )
        if not _is_finite(shares := shares.astype(float, order="C")):
            at = int(np.isfinite(shares).argmin())
            name = names[at % len(names)] + f" of environment {at // len(names)}" * len(cases)
            raise InputError(f"the action has {shares.flat[at]} for {name}. Give finite numbers")
        return shares

    def setpoints(self, action: ArrayLike, obs: Observation) -> Setpoints:
        """An action beyond ±1 counts as ±1."""
        return self.unscaled(self.checked(action, obs.der_p_kw.shape[:-1]), obs)

    def unscaled(self, shares: np.ndarray, obs: Observation) -> Setpoints:
        """The same, from an action that has been `checked`."""
        shape, offer = obs.der_p_kw.shape, (obs.p_min_kw, obs.p_preferred_kw, obs.p_max_kw)
        p_kw, q_kvar = np.empty(shape), np.empty(shape)
        command(shares, *offer, self._rating_kva, self._is_device, p_kw, q_kvar)
        alone = shares[..., : shape[-1]] == 0 if self._has_devices else False
        return Setpoints(p_kw, q_kvar, alone)


def check_observed(observe: Sequence[str] | None, scalings: Sequence[Scaling]) -> None:
    """Each name must be sensed somewhere, and each agent must be shown something."""
    sensed = dict.fromkeys(name for scaling in scalings for name in scaling.sensed)
    for name in observe or ():
        if name not in sensed:
            raise InputError(f"observe: this scenario senses no {name!r}. {suggest(name, sensed)}")
    if not all(scaling.layout.features for scaling in scalings):
        raise InputError("observe: that leaves an agent nothing to see. Add 'voltage_pu'")
