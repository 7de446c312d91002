"""The `curtailment_fairness` metric."""

import numpy as np

import cosim


class CurtailmentFairness(cosim.Metric):
    """Jain's index of the share of its available power that each PV inverter delivers.

    With s = P / P_av at the n inverters that have sun, it is (Σ s)² / (n Σ s²), averaged over time:
    1 if all are cut alike, and 1/n if only one delivers. A row in which none delivers counts as 1.
    """

    over_time = "mean"
    higher_is_better = True

    def values(self, rows: cosim.Rows) -> np.ndarray:
        has_sun = rows.p_available_kw > 0
        share = np.where(has_sun, rows.der_p_kw, 0) / np.where(has_sun, rows.p_available_kw, 1)
        spread = has_sun.sum(axis=1) * np.sum(share**2, axis=1)
        return np.divide(share.sum(axis=1) ** 2, spread, out=np.ones(len(rows)), where=spread > 0)
