"""Online proximal-ADMM for any time-varying problem, and the theory that goes with it.

The method is that of Zhang, Dall'Anese and Hong, "Online Proximal-ADMM For Time-varying
Constrained Convex Optimization", called "the paper" in this package. Nothing here needs a grid.
"""

from cosim.optimize.iteration import Iterate, Parameters, step, track
from cosim.optimize.problem import Problem
from cosim.optimize.theorem import Constants, check_conditions, rate, theorem_steps
from cosim.optimize.tracking import Drift, distance, tracking_bound

__all__ = [
    "Constants",
    "Drift",
    "Iterate",
    "Parameters",
    "Problem",
    "check_conditions",
    "distance",
    "rate",
    "step",
    "theorem_steps",
    "track",
    "tracking_bound",
]
