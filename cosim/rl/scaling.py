"""Between a policy's numbers, which are about 1, and a controller's, which have units.

The arithmetic is in two functions of plain arrays.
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
    for k in range(len(values)):
        out[k] = (values[k] - centre[k]) / unit[k]


@compiled_in_place
def command(
    action: np.ndarray,
    lowest_kw: np.ndarray,
    preferred_kw: np.ndarray,
    highest_kw: np.ndarray,
    rating_kva: np.ndarray,
    is_device: np.ndarray,
    out: np.ndarray,
) -> bool:
    """From a share within ±1 for each P and then each Q, to kW and kvar. False for NaN or ±∞.

    P goes from the lowest on offer at −1, through the preferred at 0, to the highest at 1. PV has
    nothing above its preferred P, so from 0 up it is not limited. Q is that share of the rating.
    All is rounded as `Simulation` rounds it, so that a policy acts in a run as in an episode.
    """
    n = len(rating_kva)
    for i in range(n):
        if not (math.isfinite(action[i]) and math.isfinite(action[n + i])):
            return False
        p_share, q_share = min(max(action[i], -1.0), 1.0), min(max(action[n + i], -1.0), 1.0)
        if p_share < 0:
            p_kw = preferred_kw[i] + p_share * (preferred_kw[i] - lowest_kw[i])
        elif is_device[i]:
            p_kw = preferred_kw[i] + p_share * (highest_kw[i] - preferred_kw[i])
        else:
            p_kw = rating_kva[i]
        out[i], out[n + i] = np.float32(p_kw), np.float32(q_share * rating_kva[i])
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
        self._values, self._centre, self._unit = np.empty((3, len(self.layout.observations)))
        self._readers, first = [], 0
        for feature in chosen.values():
            where = slice(first, first := first + len(feature.labels))
            self._centre[where], self._unit[where] = feature.centre, feature.unit
            self._readers.append((where, feature.read))

    def observation(self, obs: Observation) -> np.ndarray:
        for where, read in self._readers:
            self._values[where] = read(obs)
        scaled = np.empty(len(self._values), np.float32)
        scale(self._values, self._centre, self._unit, scaled)
        return scaled

    def setpoints(self, action: ArrayLike, obs: Observation) -> Setpoints:
        """An action beyond ±1 counts as ±1."""
        shares, names = np.asarray(action), self.layout.actions
        if shares.shape != (len(names),) or shares.dtype.kind not in "fiu":
            raise InputError(
                f"the action is {shares.dtype} of shape {shares.shape}. Give real numbers of shape "
                f"({len(names)},): one for each inverter's P, and then one for each Q"
            )
        offer = obs.p_min_kw, obs.p_preferred_kw, obs.p_max_kw
        powers, count = np.empty(len(names)), len(self._rating_kva)
        if not command(shares.astype(float), *offer, self._rating_kva, self._is_device, powers):
            at = int(np.isfinite(shares).argmin())
            raise InputError(f"the action has {shares[at]} for {names[at]}. Give finite numbers")
        alone = shares[:count] == 0 if self._has_devices else False
        return Setpoints(powers[:count], powers[count:], alone)


def check_observed(observe: Sequence[str] | None, scalings: Sequence[Scaling]) -> None:
    """Each name must be sensed somewhere, and each agent must be shown something."""
    sensed = dict.fromkeys(name for scaling in scalings for name in scaling.sensed)
    for name in observe or ():
        if name not in sensed:
            raise InputError(f"observe: this scenario senses no {name!r}. {suggest(name, sensed)}")
    if not all(scaling.layout.features for scaling in scalings):
        raise InputError("observe: that leaves an agent nothing to see. Add 'voltage_pu'")
