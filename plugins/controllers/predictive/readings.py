"""The quantities that have limits or a set-point, as one vector, and their linear model.

The *readings* are every voltage; every loading's part along P, then along Q; and the head's P. A
loading is the length of its two parts. Powers, and x, are in per unit of the cost's base.
"""

from typing import Any

import numpy as np

import cosim

MAX_DENSE_ENTRIES = 200_000
"""A larger model is applied through the feeder's sparse factors."""


class Readings:
    def __init__(self, context: cosim.Context) -> None:
        model, self._base = context.model, context.cost.base_kva
        self.nodes, self.branches = len(context.nodes), len(context.branches)
        self.head = self.nodes + 2 * self.branches
        """The index of the last reading."""
        self.count = self.head + 1
        self._voltage, self._head = model.voltage, model.head
        self._flows: tuple[Any, ...] = (model.branch_p, model.branch_q) if self.branches else ()
        self._per_rating = self._base / context.branch_rating_kva
        self.values, self.age_s = np.zeros((2, self.count))
        self._dense: np.ndarray | None = None
        """Mᵀ, if it is small."""
        if self.count * len(model.head) <= MAX_DENSE_ENTRIES:
            self._dense = np.array([self.times(unit) for unit in np.eye(len(model.head))])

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
        if self._dense is not None:
            return x.dot(self._dense)
        if x.ndim > 1:
            return np.array([self.times(one) for one in x])
        flows = [self._per_rating * flow.matvec(x) for flow in self._flows]
        return np.concatenate([self._base * self._voltage.matvec(x), *flows, [self._head @ x]])

    def row(self, reading: int) -> np.ndarray:
        """That row of M."""
        if self._dense is not None:
            return self._dense[:, reading]
        if reading == self.head:
            return self._head
        if reading < self.nodes:
            return self._voltage.rmatvec(self._base * (np.arange(self.nodes) == reading))
        part, branch = divmod(reading - self.nodes, self.branches)
        return self._flows[part].rmatvec(self._per_rating * (np.arange(self.branches) == branch))
