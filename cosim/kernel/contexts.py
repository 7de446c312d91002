"""What a run's controller, or each of its agents, may know before the start."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cosim.kernel.wiring import Wiring
from cosim.kernel.world import World
from cosim.physics.areas import Area, area_of, part_of
from cosim.physics.branches import scaled_rows
from cosim.physics.feeder import Feeder
from cosim.physics.linear import LinearModel
from cosim.physics.loading import flow_rows
from cosim.physics.own_series import OwnSeries
from cosim.plugin.controller import Context, Model
from cosim.scenario.choices import Choice
from cosim.streams import RandomStream, seed_sequence


def believed(world: World, ders: np.ndarray) -> Feeder:
    """The feeder before any event, with only these inverters, and with the model's errors."""
    feeder, sections, terminals = world.feeder, world.sections, world.feeder.terminals
    stream = RandomStream(sections.seed, "model/impedance", len(feeder.branches.names))
    error = sections.model.impedance_error * (2 * stream.uniform(0, 1)[0] - 1) * feeder.in_series
    factor = 1 / (1 + error[terminals.branch])
    devices = len(ders) - feeder.pv_count
    return replace(
        feeder,
        terminals=replace(
            terminals,
            admittance=scaled_rows(terminals.admittance, factor),
            switched_admittance=scaled_rows(terminals.switched_admittance, factor),
        ),
        ders=feeder.ders.take(ders),
        fleet=feeder.fleet[:devices],
        unit=feeder.unit[:devices],
        own=OwnSeries(),
        attachments={},  # They may hold the true impedances, or the loads' future.
    )


class Knowledge:
    """The model of one run's controllers. No other run shares it."""

    def __init__(self, world: World, choice: Choice, whole: Wiring) -> None:
        """`whole` is the wiring that a central controller of this kind has."""
        self._world, self._choice = world, choice
        self._feeder = feeder = believed(world, whole.entries["der"])
        self._model = model = LinearModel(feeder)
        self._voltage = model.sensitivity(whole.entries["node"], feeder.ders)
        head = model.sensitivity(np.array([feeder.readings.head_p]), feeder.ders)
        self._head = head.toarray().reshape(2, -1)
        self._no_load = model.solve(np.zeros(self._head.size), np.zeros(2 * len(feeder.loads)))
        self._loading_norm = 0.0
        if len(watched := whole.entries["branch"]):
            per_rating = 1 / world.phases.rating_kva[watched]
            rows = sp.vstack([scaled_rows(flow, per_rating) for flow in self._flows(whole)])
            self._loading_norm = model.response(rows, feeder.ders).norm

    def context(self, name: str, wiring: Wiring) -> Context:
        world, feeder, sections = self._world, self._feeder, self._world.sections
        nodes, ders, loads, branches = (
            wiring.entries[s] for s in ("node", "der", "load", "branch")
        )
        is_remote = not self._choice.entry.cls.local
        delay_s = sections.network.longest_steps(world.timeline) * world.timeline.step_s
        return Context(
            nodes=tuple(feeder.nodes.names[node] for node in nodes),
            ders=tuple(feeder.ders.names[der] for der in ders),
            der_nodes=_frozen(np.searchsorted(nodes, world.feeder.der_nodes[ders])),
            rating_kva=_frozen(feeder.ders.rating_kva[ders]),
            limits=sections.limits.model_copy(),
            cost=sections.cost.model_copy(),
            model=self._model_of(wiring),
            period_s=self._choice.period_s,
            delay_s=is_remote * delay_s,
            loss=is_remote * sections.network.loss,
            rng=generator(world, name),
            v_min_pu=_frozen(world.v_min_pu[nodes]),
            v_max_pu=_frozen(world.v_max_pu[nodes]),
            weight=_frozen(world.weight[ders]),
            is_device=_frozen(ders >= feeder.pv_count),
            loads=tuple(feeder.loads.names[load] for load in loads),
            branches=tuple(world.phases.names[phase] for phase in branches),
            branch_rating_kva=_frozen(world.phases.rating_kva[branches]),
            sensors=sections.sensors.model_copy(),
            feeder=feeder if wiring.area is None else part_of(self._model, wiring.area_parts),
        )

    def area(self, wiring: Wiring) -> Area:
        flows = self._flows(wiring) if self._world.sections.limits.loading_pu else None
        return area_of(self._model, wiring.area_parts, flows)

    def _model_of(self, wiring: Wiring) -> Model:
        model, nodes, own = self._model, wiring.entries["node"], wiring.entries["der"]
        ders, branch_p, branch_q = self._feeder.ders.take(own), None, None
        if self._world.sections.limits.loading_pu:
            branch_p, branch_q = (model.response(rows, ders) for rows in self._flows(wiring))
        return Model(
            no_load_pu=self._no_load[nodes],
            voltage=self._voltage if wiring.area is None else model.sensitivity(nodes, ders),
            head=self._head[:, own].ravel(),
            voltage_norm=self._voltage.norm,
            head_norm=float(np.linalg.norm(self._head)),
            largest_kva=float(self._feeder.ders.rating_kva.max(initial=0)),
            branch_p=branch_p,
            branch_q=branch_q,
            loading_norm=self._loading_norm,
            steepest_device=self._steepest_device(),
        )

    def _steepest_device(self) -> float:
        """2 weight |preferred − P|, where the two lie at opposite ends of the rating."""
        world, devices = self._world, slice(self._feeder.pv_count, len(self._feeder.ders))
        span = 2 * world.feeder.ders.rating_kva[devices] / world.sections.cost.base_kva
        return float(np.max(2 * world.weight[devices] * span, initial=0))

    def _flows(self, wiring: Wiring) -> tuple[sp.csr_array, sp.csr_array]:
        terminals = self._world.phases.terminal[wiring.entries["branch"]]
        return flow_rows(self._feeder, terminals, self._model.point)


def generator(world: World, name: str) -> np.random.Generator:
    return np.random.default_rng(seed_sequence(world.sections.seed, f"controllers/{name}"))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
