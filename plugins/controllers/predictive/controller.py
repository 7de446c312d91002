"""The `predictive_admm` controller. It is ours, and not the paper's."""

import numpy as np
from pydantic import Field

import cosim

from ..feedback import MARGINS_PU, FeedbackOptions
from ..primal import PrimalStep, lipschitz
from ..records import constants
from ..windup import Guards, ProportionalGuard
from .estimate import Estimate
from .inverters import Inverters
from .plan import plan
from .readings import Readings
from .sites import site_table
from .working_set import IDLE_PERIODS, WorkingSet

NEW_ROWS = 8
"""The most rows that join in one period. Each has the plan made again."""


class PredictiveAdmm(cosim.Controller):
    """Ours: proximal-ADMM on an estimated and predicted grid, with caps against a rising sun."""

    class Options(FeedbackOptions):
        caution: float = Field(default=2.0, ge=0, le=100)
        """The margin, in standard deviations of the prediction's error. margin_pu adds to it."""
        iterations: int = Field(default=5, ge=1, le=1000)
        """How many iterations it takes each period."""
        gain: float = Field(default=2.0, gt=0)
        """Sets β by β‖A‖² ≤ gain · L."""

    controls_devices = True
    tuning = {"caution": (0.3, 6.0), "gain": (0.5, 10.0), "margin_pu": MARGINS_PU}

    def setup(self) -> None:
        options, context, n = self.options, self.context, len(self.context.ders)
        sites, readings = site_table(options, context), Readings(context)
        self._inverters, self._estimate = Inverters(context), Estimate(context, readings)
        self._limits = WorkingSet(context, readings, sites)
        beta = options.gain * lipschitz(context)
        self._primal = PrimalStep(context, alpha=1 / (lipschitz(context) / 2 + beta))
        self._guard = Guards(
            context, self._limits.table, self._primal, lag=0, kind=ProportionalGuard
        )
        settings = constants(
            beta=beta,
            kappa=1,
            alpha2=1 / beta,
            slack_weight=0,
            iterations=options.iterations,
            caution=options.caution,
            pv_count=int(np.count_nonzero(~context.is_device)),
        )
        self._pull, command_kw = np.zeros((2, 2 * n))
        self._outcomes = np.zeros((2, 2 * n))
        self._price = np.zeros(len(self._limits.table))
        self._setpoints = cosim.Setpoints(command_kw[:n], command_kw[n:])
        self._arrays = (
            *(self._limits.matrix, sites, self._estimate.table, self._inverters.offset),
            *(self._primal.x, self._primal.ders, self._primal.cost, settings),
            *(self._pull, self._price, self._outcomes, self._inverters.commands, command_kw),
        )

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        inverters, limits = self._inverters, self._limits
        inverters.predict(obs, self._primal.ders, self._primal.x)
        self._estimate.update(obs, inverters)
        limits.follow(obs.head_setpoint_kw)
        if inverters.now % IDLE_PERIODS == 0:
            limits.drop_idle()
        plan(limits.rows, inverters.now, *self._arrays)
        for _ in range(NEW_ROWS):
            if not limits.admit(self._outcomes, self._estimate.table, self.options.caution):
                break
            plan(limits.rows, inverters.now, *self._arrays)
        self._guard.watch(self._price, self._pull)
        return self._setpoints
