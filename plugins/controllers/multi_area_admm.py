"""Proximal-ADMM in autonomous areas, which agree on their ties in numbered rounds."""

import numpy as np
from pydantic import Field

import cosim

from .admm_rows import AdmmOptions, HeadRow, VoltageRows, row_scales
from .feedback import head_error_kw, room_kw
from .inverters import Inverters, lipschitz
from .tie_rows import TieRows


class MultiAreaAdmm(cosim.Agent):
    """Proximal-ADMM with one agent for each area, which trades only with its neighbours."""

    class Options(AdmmOptions):
        gamma: float = Field(1e-8, ge=0)
        """γ, the dual perturbation. At rest a scaled row is missed by γλ."""
        tie_gain: float = Field(0.2, gt=0)
        """Sets the scale t of the tie rows: β‖tH‖² = tie_gain · L."""
        step_share: float = Field(1.0, gt=0)
        """Multiplies α₁."""

    tuning = {"gain": (0.5, 100.0), "tie_gain": (0.02, 1.0), "step_share": (0.3, 3.0)}

    def setup(self) -> None:
        options, context, area = self.options, self.context, self.area
        c, h = row_scales(options, context)
        t = (options.tie_gain * lipschitz(context) / options.beta) ** 0.5 / context.model.head_norm
        self._voltage_rows = VoltageRows(options, context, c, 1 / options.beta)
        self._head_row = HeadRow(options, context, h)
        self._ties = TieRows(area, context, t, h, options.beta, options.gamma)
        # The step needs only the norms of this area's own columns.
        norm2 = (c * context.cost.base_kva * context.model.voltage.norm) ** 2
        norm2 += h**2 * np.sum(context.model.head**2) + 2 * t**2 * np.sum(area.export_by_der**2) / 2
        alpha1 = options.step_share / (lipschitz(context) / 2 + options.beta * norm2)
        self._inverters = Inverters(context, alpha1)
        self._head_pull = 0.0

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        context, ties = self.context, self._ties
        voltage_pull = self._voltage_rows.step(obs)
        ties.measure(obs, room_kw(obs, context))
        if ties.hear(self.inbox):
            if obs.head_setpoint_kw is None:
                self._head_row.lam = self._head_pull = 0.0
            else:
                error = head_error_kw(obs, *ties.room_kw()) / context.cost.base_kva
                self._head_pull = self._head_row.step(error + ties.head_correction())
            ties.advance(self.area.voltage_by_import.rmatvec(voltage_pull), self._head_pull)
        for neighbour, message in ties.messages():
            self.send(neighbour, message)
        self.record("power_violation", ties.power_violation, "pu^2")
        self.record("consensus_violation", ties.consensus_violation, "pu^2")
        pull = (
            context.model.voltage.rmatvec(voltage_pull)
            + ties.pull
            + context.model.head * self._head_pull
        )
        return self._inverters.step(pull, obs.p_available_kw)
