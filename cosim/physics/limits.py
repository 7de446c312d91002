"""The voltage limits of each node."""

import numpy as np

from cosim.errors import InputError, located
from cosim.physics.feeder import Feeder
from cosim.scenario.schema import Limits


def voltage_limits(limits: Limits, feeder: Feeder) -> tuple[np.ndarray, np.ndarray]:
    """[node]: the lowest and the highest. Where two of `limits.at` meet, the later holds."""
    nodes = feeder.nodes
    low, high = np.full(len(nodes), limits.v_min_pu), np.full(len(nodes), limits.v_max_pu)
    for number, own in enumerate(limits.at):
        with located(f"limits.at[{number}].buses"):
            chosen = feeder.find_nodes.find_all(own.buses)
        for array, limit in ((low, own.v_min_pu), (high, own.v_max_pu)):
            if limit is not None:
                array[chosen] = limit
    for node in np.flatnonzero(low >= high).tolist():
        raise InputError(
            f"limits.at: {nodes.names[node]!r} is left with v_min_pu = {low[node]:g} and "
            f"v_max_pu = {high[node]:g}. Give both there, the lower below the upper"
        )
    low.flags.writeable = high.flags.writeable = False
    return low, high
