"""Making a loop's controller: one instance for each case, each area, or each batch of cases."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace

from cosim.errors import PluginError
from cosim.kernel.contexts import Knowledge, generator
from cosim.kernel.cursor import Cursor
from cosim.kernel.links import first_heard, is_remote
from cosim.kernel.quantities import Columns
from cosim.kernel.run import Runs
from cosim.kernel.station import AgentStation, Station
from cosim.kernel.wiring import Wiring
from cosim.kernel.world import World
from cosim.plugin.base import close_plugin
from cosim.plugin.controller import Agent


def make_stations(runs: Runs, columns: Columns, now: Cursor, plugins: ExitStack) -> list[Station]:
    world, label = runs[0].world, runs[0].label
    choice = world.scenario.controllers[label]
    cls, is_agent = choice.entry.cls, issubclass(choice.entry.cls, Agent)
    for flag in ("replays_from_commands", "batched"):
        if is_agent and getattr(cls, flag):
            raise PluginError(f"{choice.key}: an agent cannot set {flag}. Remove it")
    whole = Wiring(world, columns, None, cls.controls_devices)
    areas = world.feeder.areas if is_agent else ()
    of_areas = [Wiring(world, columns, name, cls.controls_devices) for name in areas]
    groups = defaultdict(list)
    for case, run in enumerate(runs):
        can_share = cls.batched and len(runs) > 1
        groups[kinship(run.world, label, whole) if can_share else case].append(case)

    stations: list[Station] = []
    for cases in groups.values():
        knowledge = Knowledge(runs[cases[0]].world, choice, whole)
        if not is_agent:
            context = knowledge.context(label, whole)
            rngs = (context.rng, *(generator(runs[case].world, label) for case in cases[1:]))
            controller = choice.make(replace(context, cases=len(cases), rngs=rngs))
            plugins.callback(close_plugin, controller)
            stations.append(Station(controller, whole, now, runs, cases))
        for wiring in of_areas:
            context = knowledge.context(f"{label}/{wiring.area}", wiring)
            agent = choice.make(context, knowledge.area(wiring))
            plugins.callback(close_plugin, agent)
            stations.append(AgentStation(agent, wiring, now, runs, cases))
    return stations


def kinship(world: World, label: str, whole: Wiring) -> tuple[int | None, int]:
    """Cases can share an instance if they have one model, and take their first step together."""
    choice = world.scenario.controllers[label]
    heard = first_heard(world, whole) if is_remote(world, choice.entry.cls) else 0
    first_step = -(-heard // world.timeline.steps(choice.period_s))
    return world.sections.seed if world.sections.model.impedance_error else None, first_step
