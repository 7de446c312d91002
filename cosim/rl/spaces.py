"""Gymnasium's description of a layout."""

import numpy as np
from gymnasium.spaces import Box

from cosim.rl.scaling import Layout

_UNBOUNDED = np.finfo(np.float32).max
"""Observations are never clipped, and noise has no bound."""


def unbounded(size: int) -> Box:
    return Box(-_UNBOUNDED, _UNBOUNDED, (size,), np.float32)


def observation_space(layout: Layout) -> Box:
    return unbounded(len(layout.observations))


def action_space(layout: Layout) -> Box:
    return Box(-1.0, 1.0, (len(layout.actions),), np.float32)
