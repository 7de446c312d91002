"""Built-in metrics, for `[metrics.LABEL]`."""

import cosim

from .curtailment_fairness import CurtailmentFairness
from .voltage_deviation import VoltageDeviation


@cosim.hookimpl
def cosim_metrics() -> dict[str, type[cosim.Metric]]:
    return {"curtailment_fairness": CurtailmentFairness, "voltage_deviation": VoltageDeviation}
