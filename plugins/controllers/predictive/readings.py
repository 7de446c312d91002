"""The quantities that have limits or a set-point, as one vector, and their linear model.

The *readings* are every voltage; every loading's part along P, then along Q; and the head's P. A
loading is the length of its two parts. Powers, and x, are in per unit of the cost's base.
"""

import numpy as np

import cosim

from ..cases import MAX_DENSE_ENTRIES


class Readings:
    def __init__(self, context: cosim.Context) -> None:
        model, self._base = context.model, context.cost.base_kva
        self.nodes, self.branches = len(context.nodes), len(context.branches)
        self.head = self.nodes + 2 * self.branches
        """The index of the last reading."""
        self.count = self.head + 1
        flows = [flow for flow in (model.branch_p, model.branch_q) if flow is not None]
        per_rating = np.tile(self._base / context.branch_rating_kva, 2)
        scale = np.r_[np.full(self.nodes, self._base), per_rating, 1.0]
        self._model = model.voltage.stacked([*flows, model.head], scale)
        is_small = self.count * len(model.head) <= MAX_DENSE_ENTRIES
        self._transposed = self._model.toarray().T.copy() if is_small else None
        self.values, self.age_s = np.zeros((2, self.count))

    def measure(self, obs: cosim.Observation) -> None:
        """Fill `values` and `age_s`."""
        nodes, head = self.nodes, self.head
        self.values[:nodes], self.age_s[:nodes] = obs.voltage_pu, obs.voltage_age_s
        self.values[head], self.age_s[head] = (obs.head_p_kw or 0) / self._base, obs.head_age_s
        if self.branches:
            angle = np.arctan2(obs.branch_q_kvar, obs.branch_p_kw)
            parts = obs.loading_pu * np.cos(angle), obs.loading_pu * np.sin(angle)
            self.values[nodes:head] = np.concatenate(parts)
            self.age_s[nodes:head].reshape(2, -1)[:] = obs.branch_age_s

    def times(self, x: np.ndarray) -> np.ndarray:
        """M x: what x adds to the readings. Several x may stand in rows."""
        if self._transposed is not None:
            return x.dot(self._transposed)
        return self._model @ x if x.ndim == 1 else np.array([self._model @ one for one in x])

    def row(self, reading: int) -> np.ndarray:
        """That row of M."""
        return self._model[np.array([reading])][0]
