"""All that is the same for every run of an experiment, with each name found in the feeder."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import InputError, located
from cosim.kernel.events import Events
from cosim.kernel.fates import Outages
from cosim.names import listed
from cosim.physics.feeder import Feeder
from cosim.physics.limits import voltage_limits
from cosim.physics.loading import could_bind, rated_phases
from cosim.plugin.grid import offers
from cosim.scenario.checked import Scenario


class Site(NamedTuple):
    """The places of one kind at which quantities are found, such as the nodes."""

    axis: str | None
    """The dimension of the trace that they lie along."""
    names: tuple[str, ...]
    area: np.ndarray
    """The index of each one's area."""
    sensed: np.ndarray
    """The indices of those that have sensors."""

    @property
    def sensed_axis(self) -> str | None:
        is_whole = len(self.sensed) == len(self.names)
        return self.axis if is_whole else f"sensed_{self.axis}"


def _site(
    axis: str | None, names: Sequence[str], area: ArrayLike, sensed: np.ndarray | None = None
) -> Site:
    everywhere = np.arange(len(names))
    return Site(axis, tuple(names), np.array(area, int), everywhere if sensed is None else sensed)


class World:
    """Making one refuses whatever does not fit the feeder or the grid."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self.scenario, self.feeder = scenario, feeder
        self.sections, self.timeline = scenario.sections, scenario.timeline
        self.has_phasors = offers(scenario.grid.entry.cls, "conductor_voltages")
        self.v_min_pu, self.v_max_pu = voltage_limits(self.sections.limits, feeder)
        self.weight = self._weights()
        """[der]: the cost's weight on (preferred P − P)²."""
        sensed_nodes = self._sensed_nodes()
        self.events = Events(self.sections.events, feeder, self.timeline, sensed_nodes)
        self.outages = Outages(self.sections.network, feeder.areas, self.timeline)
        self.phases = rated_phases(feeder)
        self.has_loading = self.has_phasors and len(self.phases) > 0
        self._check_the_grid()

        area, rank = feeder.area_number, {name: n for n, name in enumerate(feeder.areas)}
        branch_area = feeder.branch_area[self.phases.branch]
        self.sites = {
            "node": _site("node", feeder.nodes.names, area[feeder.nodes.plus], sensed_nodes),
            "head": _site(None, ["head"], [0]),
            "tie": _site("tie", feeder.ties.names, [rank[name] for name in feeder.ties.area]),
            "der": _site("der", feeder.ders.names, area[feeder.ders.plus]),
            "load": _site("load", feeder.loads.names, area[feeder.loads.plus]),
            "branch": _site("rated_phase", self.phases.names, branch_area, self._watched()),
        }

    def _weights(self) -> np.ndarray:
        usual, fleets = self.sections.cost.curtailment, self.scenario.fleets
        own = [fleets[label].weight or usual for label in self.feeder.fleet]
        return np.r_[np.full(self.feeder.pv_count, usual), own]

    def _sensed_nodes(self) -> np.ndarray:
        feeder, named = self.feeder, self.sections.sensors.voltage_at
        if named is None:
            return np.arange(len(feeder.nodes))
        with located("sensors.voltage_at"):
            chosen = [] if named == "inverters" else feeder.find_nodes.find_all(named)
            if not chosen and not len(feeder.ders):
                raise InputError(
                    "the feeder has no inverters, so this leaves no sensor. Name buses"
                )
        return np.union1d(np.array(chosen, int), feeder.der_nodes)

    def _watched(self) -> np.ndarray:
        """The rated phases that `limits.loading_pu` holds for."""
        limits, feeder, phases = self.sections.limits, self.feeder, self.phases
        if limits.loading_pu is None:
            return np.zeros(0, int)
        if not len(phases):
            raise InputError(
                "limits.loading_pu: no branch of the feeder has a rating. Give ratings in its "
                "source, such as the column rating_a, or remove the limit"
            )
        if limits.branches is None:
            is_watched = could_bind(feeder, phases, limits.loading_pu) | self.events.switches
        else:
            with located("limits.branches"):
                chosen = feeder.find_branches.find_all(limits.branches)
                for branch in np.setdiff1d(chosen, phases.branch):
                    name = feeder.branches.names[branch]
                    raise InputError(f"{name!r} has no rating. Give it one, or leave it out")
            is_watched = np.isin(phases.branch, chosen)
        assumed = phases.branch[is_watched & feeder.branches.rating_is_default[phases.branch]]
        if len(assumed):
            warnings.warn(
                "limits.loading_pu: these have only the default rating of the feeder's program: "
                + listed(feeder.branches.names[branch] for branch in assumed),
                stacklevel=2,
            )
        return np.flatnonzero(is_watched)

    def _check_the_grid(self) -> None:
        sections, loads = self.sections, self.feeder.loads
        needs = {
            "sensors.angles": sections.sensors.angles,
            "sensors.loads": sections.sensors.loads and loads.depends_on_voltage().any(),
            "limits.loading_pu": sections.limits.loading_pu is not None,
        }
        for key, is_needed in needs.items():
            if is_needed and not self.has_phasors:
                raise InputError(
                    f"{key}: this needs complex voltages, and the grid "
                    f"{self.scenario.grid.entry.name!r} gives none. Use the ac grid, or give it "
                    "a method conductor_voltages()"
                )
