"""How the central ADMM slows down behind a network. Without one, it takes the paper's steps."""

from typing import NamedTuple

import cosim

from ..feedback import extra_lag, oldest_useful_s

SLOWING = 1.5
"""x and λ take 1 / (1 + SLOWING · lag) of their steps: the same loop, slowed down. A smaller value
follows clouds more closely, but rings."""
HEAD_BOOST = 12
"""The head row's gain is far below what delay allows. So that it is not slowed down too, its h²
grows by this much for each period of lag..."""
HIGHEST_HEAD_BOOST = 24
"""...up to this factor, beyond which it would ring itself."""
LEAST_HEAD_SHARE = 0.15
"""The head's λ-step is divided by the boost, but keeps this share, or its last kW settle slowly."""


class Pace(NamedTuple):
    share: float
    """Of the steps of x and of the limits' λ."""
    head_boost: float
    """Multiplies h²."""
    head_share: float
    """Of the step of the head's λ."""
    oldest_s: float
    """An older measurement has been used already, and moves no λ."""


def pace_of(context: cosim.Context) -> Pace:
    lag = extra_lag(context)
    share, boost = 1 / (1 + SLOWING * lag), min(1 + HEAD_BOOST * lag, HIGHEST_HEAD_BOOST)
    return Pace(share, boost, share * max(1 / boost, LEAST_HEAD_SHARE), oldest_useful_s(context))
