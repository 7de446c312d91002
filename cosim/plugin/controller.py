"""The base of controllers, and all that one may see."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.physics.areas import Area
from cosim.physics.feeder import Feeder
from cosim.physics.sensitivity import Sensitivity
from cosim.plugin.base import Plugin
from cosim.plugin.diagnostics import Recorder
from cosim.scenario.schema import Cost, Limits, Sensors


class Forecast(NamedTuple):
    """The same for every controller. Past the end of the run, it holds the last row's values."""

    time_s: np.ndarray
    """[lead]: the next multiples of `forecast.step` from the run's start."""
    p_available_kw: np.ndarray
    """[lead, der]"""
    load_p_kw: np.ndarray
    """[lead, load]"""
    price: np.ndarray | None
    """[lead]"""


_ABSENT: Any = None
"""The default of a field that came after the first release, or that needs a key of the scenario."""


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
    p_min_kw: np.ndarray = _ABSENT
    """[der]: the lowest P on offer; 0 for PV."""
    p_max_kw: np.ndarray = _ABSENT
    """[der]: the highest; for PV, what is available."""
    p_preferred_kw: np.ndarray = _ABSENT
    """[der]: what each takes when left alone; for PV, what is available."""
    energy_kwh: np.ndarray = _ABSENT
    """[der]: what each held at the start of this row's step; 0 for PV."""
    due_kwh: np.ndarray = _ABSENT
    """[der]: what a car that is there must hold when it leaves; else 0. None without devices."""
    due_in_s: np.ndarray = _ABSENT
    """[der]: the time until it leaves; else 0. None without devices."""
    loading_pu: np.ndarray = _ABSENT
    """[branch]. None without `limits.loading_pu`, as are the next three."""
    branch_p_kw: np.ndarray = _ABSENT
    """[branch]: positive into the branch at its first end."""
    branch_q_kvar: np.ndarray = _ABSENT
    branch_age_s: np.ndarray = _ABSENT
    angle_deg: np.ndarray = _ABSENT
    """[node]. None without `sensors.angles`."""
    load_p_kw: np.ndarray = _ABSENT
    """[load]: what each draws. None without `sensors.loads`, as is the next."""
    load_q_kvar: np.ndarray = _ABSENT
    price: float | None = None
    """Of a kWh at the head. None without `[profiles.price]`."""
    forecast: Forecast | None = None
    """None without `[forecast]`."""


@dataclass(slots=True)
class Setpoints:
    """A command: a value for each inverter, or one number for all."""

    p_kw: ArrayLike
    """Each gives the nearest P that it offers. For PV this is therefore an upper limit."""
    q_kvar: ArrayLike
    alone: ArrayLike = False
    """Where this is true `p_kw` is ignored, and each takes its preferred P at every step."""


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
    branch_p: Sensitivity | None = None
    """∂ branch P/∂x: [branch, 2 der]. None without `limits.loading_pu`, as is the next."""
    branch_q: Sensitivity | None = None
    loading_norm: float = 0.0
    """The norm of those two stacked, each row over its rating, for the whole feeder."""
    steepest_device: float = 0.0
    """The highest marginal cost of P that a device of the whole feeder can have, in per unit."""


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
    v_min_pu: np.ndarray = _ABSENT
    """[node]: `limits`, with those of `[[limits.at]]` in their places."""
    v_max_pu: np.ndarray = _ABSENT
    weight: np.ndarray = _ABSENT
    """[der]: the cost's weight on (preferred P − P)². For PV it is `cost.curtailment`."""
    is_device: np.ndarray = _ABSENT
    """[der]: false for PV."""
    loads: tuple[str, ...] = ()
    branches: tuple[str, ...] = ()
    """Each phase of each branch that `limits.loading_pu` holds for."""
    branch_rating_kva: np.ndarray = _ABSENT
    """[branch]"""
    sensors: Sensors = _ABSENT
    feeder: Feeder = _ABSENT
    """As controllers believe it to be: before any event, and with `model.impedance_error`."""
    cases: int = 1
    """How many seeds this instance steps at once. It is 1 unless the controller is `batched`."""
    rngs: tuple[np.random.Generator, ...] = ()
    """The `rng` of each of those."""


class Controller(Plugin[Context], Recorder, ABC):
    """Sets every inverter's P and Q from measurements, once a period."""

    local: ClassVar[bool] = False
    """True for a rule that runs in each inverter on its own sensors, and so needs no network."""

    batched: ClassVar[bool] = False
    """True to step many seeds in one call. All that `obs` holds but `time_s` then has a leading
    axis of cases, as may the command. Where only some have a set-point, the others have NaN."""

    controls_devices: ClassVar[bool] = False
    """True to see and command the devices too, after the PV along `der`."""

    replays_from_commands: ClassVar[bool] = False
    """True if the answers come from elsewhere, so that a replay cannot ask again. Commands are
    then rounded to float32 before they act, and a replay takes them from the trace."""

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
