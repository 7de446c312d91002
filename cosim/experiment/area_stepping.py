"""A simulation in which the caller is every area's agent."""

from collections.abc import Mapping

from cosim.experiment.stepper import Outside
from cosim.experiment.stepping import Simulation
from cosim.plugin.controller import Agent, Context, Observation, Setpoints
from cosim.plugin.metric import Rows


class OutsideAgent(Outside, Agent):
    replays_from_commands = False


class AreaSimulation(Simulation):
    """Each area is wired as for a `cosim.Agent`: to its own sensors, with no network between."""

    _outside = OutsideAgent

    @property
    def contexts(self) -> dict[str, Context]:
        contexts = (station.controller.context for station in self._stepper.loop.stations)
        return dict(zip(self._experiment.feeder.areas, contexts, strict=True))

    @property
    def observations(self) -> dict[str, Observation]:
        return dict(zip(self._experiment.feeder.areas, self._stepper.observations, strict=True))  # type: ignore[arg-type]

    def step_areas(self, commands: Mapping[str, Setpoints]) -> Rows:
        """As `step`. An area with nothing to command may be left out."""
        nothing = Setpoints([], [])
        return self._step([commands.get(area, nothing) for area in self._experiment.feeder.areas])
