"""The base of controllers, and all that one may see."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.physics.areas import Area
from cosim.physics.linear import Sensitivity
from cosim.plugin.base import Plugin
from cosim.plugin.diagnostics import Recording
from cosim.scenario.schema import Cost, Limits


@dataclass(slots=True)
class Observation:
    """The newest measurements to have reached a controller. The arrays are its own to keep."""

    time_s: float
    voltage_pu: np.ndarray
    """[node]"""
    p_available_kw: np.ndarray
    """[der]"""
    der_p_kw: np.ndarray
    """[der]"""
    der_q_kvar: np.ndarray
    """[der]"""
    head_p_kw: float | None
    """None for an agent whose area is not the head's."""
    head_setpoint_kw: float | None
    """None while there is no set-point, and wherever `head_p_kw` is None."""
    tie_p_kw: np.ndarray
    """[tie]: positive towards the head."""
    tie_q_kvar: np.ndarray
    """[tie]"""
    voltage_age_s: np.ndarray
    """[node]: how long ago each voltage was sampled."""
    der_age_s: np.ndarray
    """[der]: the same for each inverter's report of its P, Q and available P."""
    head_age_s: float


@dataclass(slots=True)
class Setpoints:
    """A command: a value for each inverter, or one number for all."""

    p_kw: ArrayLike
    """An upper limit: the inverter gives no more than the sun allows."""
    q_kvar: ArrayLike


@dataclass(frozen=True)
class Model:
    """The feeder linearised at no load, in x = every inverter's P in kW, then every Q in kvar."""

    no_load_pu: np.ndarray
    """[node]"""
    voltage: Sensitivity
    """K = ∂|v|/∂x: [node, 2 der]."""
    head: np.ndarray
    """∂ head P/∂x: [2 der]."""
    voltage_norm: float
    """‖K‖ of the whole feeder, for an agent too, so that all areas can scale alike."""
    head_norm: float
    """‖head‖ of the whole feeder."""
    largest_kva: float
    """The largest rating in the whole feeder."""


@dataclass(frozen=True)
class Context:
    """What a controller knows before the run. For an agent, only its own area's part."""

    nodes: tuple[str, ...]
    ders: tuple[str, ...]
    der_nodes: np.ndarray
    """[der]: the index of the node that each inverter is at."""
    rating_kva: np.ndarray
    """[der]"""
    limits: Limits
    cost: Cost
    model: Model
    period_s: float
    delay_s: float
    """The longest that the network takes one way: delay plus jitter. 0 for a local controller."""
    loss: float
    """The share of packets that the network drops. 0 for a local controller."""
    rng: np.random.Generator
    """Seeded by the scenario's seed and this controller's label."""


class Controller(Plugin[Context], Recording, ABC):
    """Sets every inverter's P and Q from measurements, once a period."""

    local: ClassVar[bool] = False
    """True for a rule that runs in each inverter on its own sensors, and so needs no network."""

    tuning: ClassVar[dict[str, tuple[float, float]]] = {}
    """For `cosim tune`: {option: (lowest, highest)}, on a log scale if both are positive."""

    @abstractmethod
    def step(self, obs: Observation) -> Setpoints:
        """The command, which acts from the next step."""


class Message(NamedTuple):
    """What one agent sent to another."""

    sender: str
    sent_s: float
    payload: Any


class Agent(Controller):
    """A distributed controller: the kernel makes one instance for each area, and steps each."""

    inbox: list[Message]
    """What has arrived since this agent's last step, in order of arrival."""
    _post: Callable[[str | Iterable[str], Any], None] | None = None

    def __init__(self, options: Any, context: Context, area: Area) -> None:
        self.area = area
        self.inbox = []
        super().__init__(options, context)

    def send(self, to: str | Iterable[str], payload: Any) -> None:
        """Send a copy of `payload` to one neighbour or several. A NumPy array arrives read-only.

        Each message arrives at the next step plus any delay, or is lost.
        """
        if self._post is None:
            raise RuntimeError("send() needs a present time. Call it from step(), not setup()")
        self._post(to, payload)
