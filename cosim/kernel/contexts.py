"""Making a run's controller, or its agents, each with only what it may know."""

import numpy as np

from cosim.kernel.block import Block
from cosim.kernel.station import AgentStation, Station
from cosim.physics.areas import AreaParts, area_of
from cosim.physics.feeder import Feeder
from cosim.physics.linear import LinearModel
from cosim.plugin.controller import Agent, Context, Model
from cosim.scenario.checked import Scenario
from cosim.streams import seed_sequence


def make_stations(scenario: Scenario, feeder: Feeder, label: str, block: Block) -> list[Station]:
    choice, sections, timeline = scenario.controllers[label], scenario.sections, scenario.timeline
    model = LinearModel(feeder)  # No other run shares it.
    whole = model.sensitivity(np.arange(len(feeder.nodes)), feeder.ders)
    head = (
        model.sensitivity(np.array([feeder.readings.head_p]), feeder.ders).toarray().reshape(2, -1)
    )
    no_load = model.solve(np.zeros(head.size), np.zeros(2 * len(feeder.loads)))
    network, is_remote = sections.network, not choice.entry.cls.local

    def context(name: str, parts: AreaParts) -> Context:
        nodes, ders = parts.nodes, feeder.ders.take(parts.ders)
        der_nodes = np.searchsorted(nodes, feeder.der_nodes[parts.ders])
        rating_kva = feeder.ders.rating_kva[parts.ders]
        der_nodes.flags.writeable = rating_kva.flags.writeable = False
        return Context(
            nodes=tuple(feeder.nodes.take(nodes).names),
            ders=tuple(ders.names),
            der_nodes=der_nodes,
            rating_kva=rating_kva,
            limits=sections.limits.model_copy(),
            cost=sections.cost.model_copy(),
            model=Model(
                no_load_pu=no_load[nodes],
                voltage=whole if parts.name is None else model.sensitivity(nodes, ders),
                head=head[:, parts.ders].ravel(),
                voltage_norm=whole.norm,
                head_norm=float(np.linalg.norm(head)),
                largest_kva=float(feeder.ders.rating_kva.max(initial=0)),
            ),
            period_s=choice.period_s,
            delay_s=is_remote * network.longest_steps(timeline) * timeline.step_s,
            loss=is_remote * network.loss,
            rng=np.random.default_rng(seed_sequence(sections.seed, f"controllers/{name}")),
        )

    if not issubclass(choice.entry.cls, Agent):
        everything = AreaParts(feeder, None)
        return [Station(choice.make(context(label, everything)), block, everything)]
    stations: list[Station] = []
    for number, name in enumerate(feeder.areas):
        parts = AreaParts(feeder, name)
        agent = choice.make(context(f"{label}/{name}", parts), area_of(model, parts))
        stations.append(AgentStation(agent, block, parts, number))
    return stations
