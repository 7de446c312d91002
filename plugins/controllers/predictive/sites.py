"""Where the limits are, their margins, and which of them a plan would break.

A *site* is a node or a watched phase of a branch. Its limit is a distance, `radius`, from a
`middle`: along its one reading for a voltage, and in the plane of its two for a loading.
"""

from typing import Any

import numpy as np

import cosim

from ..feedback import FeedbackOptions
from ..primal import voltage_norm
from ..records import records

LEAST_VOLTAGE_MARGIN_PU = 2e-5
LEAST_LOADING_MARGIN_PU = 2e-4
"""A limit gets a row once half of its margin is used up, so that margin must not vanish."""
WIDEST_MARGIN = 0.1
"""No margin takes more than this share of the radius, or of what the inverters can do there."""
LOADING_URGENCY = 0.1
"""In choosing which gets a row first, 0.1 pu of overload counts as 0.01 pu of voltage."""
WEAK = 0.02
"""A row is scaled to length 1, unless it is shorter than this share of a typical one. Otherwise a
node that the inverters hardly move would get all their effort at once."""


def site_table(options: FeedbackOptions, context: cosim.Context) -> np.ndarray:
    nodes, branches = len(context.nodes), len(context.branches)
    low, high = options.aim_pu(context)

    def each(of_nodes: Any, of_branches: float) -> np.ndarray:
        return np.r_[np.broadcast_to(of_nodes, nodes), np.full(branches, of_branches)]

    typical_loading = context.model.loading_norm * context.cost.base_kva / max(branches, 1) ** 0.5
    return records(
        nodes + branches,
        first=np.r_[: nodes + branches],
        second=np.r_[:nodes, nodes + branches : nodes + 2 * branches],
        middle=each((high + low) / 2, 0.0),
        radius=each((high - low) / 2, context.limits.loading_pu or 0.0),
        least_margin=each(LEAST_VOLTAGE_MARGIN_PU, LEAST_LOADING_MARGIN_PU),
        urgency=each(1.0, LOADING_URGENCY),
        weak=WEAK * each(voltage_norm(context) / nodes**0.5, typical_loading),
    )


@cosim.compiled_in_place
def margin_of(site: Any, estimate: np.ndarray, caution: float) -> float:
    spread = max(estimate[site.first].spread, estimate[site.second].spread)
    return min(site.least_margin + caution * spread, WIDEST_MARGIN * site.radius)


@cosim.compiled_in_place
def _has_a_row(rows: np.ndarray, site: int, a: float, b: float, reach: float) -> bool:
    """Whether one of the site's rows sees the point (a, b) at least as far out as `reach`."""
    for row in rows:
        if row.limit_of == site and row.along_first * a + row.along_second * b > reach:
            return True
    return False


@cosim.compiled_in_place
def most_broken(
    responses: np.ndarray, estimate: np.ndarray, sites: np.ndarray, rows: np.ndarray, caution: float
) -> tuple[int, float, float]:
    """The site that most needs a new row, or -1, and that row's direction.

    Each of `responses` is the M x of one outcome of the plan.
    """
    worst, found = 0.0, (-1, 0.0, 0.0)
    for s, site in enumerate(sites):
        first, second = estimate[site.first], estimate[site.second]
        slack = margin_of(site, estimate, caution) / 2
        for k in range(len(responses)):
            a, b = first.d + first.gain * responses[k, site.first] - site.middle, 0.0
            size = abs(a)
            if site.second != site.first:
                b = second.d + responses[k, site.second]
                size = np.sqrt(a * a + b * b)
            excess = (size + slack - site.radius) * site.urgency
            if excess > worst and not _has_a_row(rows, s, a, b, size - slack):
                worst, found = excess, (s, a / size, b / size)
    return found
