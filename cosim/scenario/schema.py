"""The sections of a scenario that the framework itself reads, with their defaults."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from cosim.clock import Timeline
from cosim.errors import InputError, located
from cosim.scenario.options import ClockTime, Duration, Options

MAX_ROWS = 100_000_000
MAX_DELAY_STEPS = 3600
MAX_CONTROLLERS = 100

BusName = Annotated[str, BeforeValidator(lambda bus: str(bus) if type(bus) is int else bus)]


class Time(Options):
    start: ClockTime = 0.0
    duration: Duration = 86_400.0
    step: Annotated[Duration, Field(gt=0)] = 1.0

    def timeline(self) -> Timeline:
        with located("time.duration"):
            rows = Timeline(self.start, self.step, 0).steps(self.duration)
            if rows > MAX_ROWS:
                raise InputError(
                    f"{rows:,} steps is more than the limit of {MAX_ROWS:,}. "
                    "Shorten the run or lengthen the step"
                )
        return Timeline(self.start, self.step, rows)


class AddedInverter(Options):
    bus: BusName
    rating_kva: float = Field(gt=0)


class FeederSection(Options):
    source: Any = "ieee37"
    slack_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    boundaries: tuple[BusName, ...] | None = None
    areas: int | None = Field(default=None, ge=1, le=500)
    ders: tuple[AddedInverter, ...] = ()

    @model_validator(mode="after")
    def _one_way_to_split(self) -> Self:
        if self.boundaries is not None and self.areas is not None:
            raise InputError("boundaries and areas both set the areas. Keep one")
        return self

    def without_object(self) -> Self:
        """With the name of its type in place of a source that was handed in from Python."""
        if isinstance(self.source, str | Path):
            return self
        return self.model_copy(update={"source": f"<{type(self.source).__name__}>"})


class Limits(Options):
    v_min_pu: float = Field(default=0.95, ge=0, le=2)
    v_max_pu: float = Field(default=1.05, ge=0, le=2)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise InputError("v_min_pu is not below v_max_pu. Swap or correct them")
        return self


class Cost(Options):
    """Each inverter's curtailment (P_av − P)² + reactive Q² + reactive_l1 |Q|, in per unit."""

    base_kva: float = Field(default=1000.0, gt=0)
    curtailment: float = Field(default=3.0, gt=0)
    reactive: float = Field(default=1.0, ge=0)
    reactive_l1: float = Field(default=0.1, ge=0)


class Sensors(Options):
    voltage_noise_pu: float = Field(default=0.0, ge=0, le=1)
    power_noise_kw: float = Field(default=0.0, ge=0)


class Outage(Options):
    start: ClockTime
    duration: Annotated[Duration, Field(gt=0)]
    areas: tuple[BusName, ...] | None = Field(default=None, min_length=1)


class Network(Options):
    delay: Duration = 0.0
    jitter: Duration = 0.0
    loss: float = Field(default=0.0, ge=0, le=1)
    outages: tuple[Outage, ...] = ()

    def longest_steps(self, timeline: Timeline) -> int:
        """The most steps that a packet takes."""
        return timeline.steps_up(self.delay) + timeline.steps_up(self.jitter)


class Record(Options):
    every: Duration | None = None


class Optimum(Options):
    every: Duration | None = None


class Sections(Options):
    """A whole scenario. Tables that name a plug-in are checked against that plug-in later."""

    name: str = Field(min_length=1, max_length=200)
    seed: int = Field(default=0, ge=0, lt=2**63)
    time: Time = Time()
    feeder: dict[str, Any] = {}
    grid: dict[str, Any] = {}
    limits: Limits = Limits()
    cost: Cost = Cost()
    sensors: Sensors = Sensors()
    network: Network = Network()
    record: Record = Record()
    optimum: Optimum | None = None
    profiles: dict[str, dict[str, Any]] = {}
    controllers: dict[str, dict[str, Any]] = Field(
        {
            "none": {"plugin": "none"},
            "admm": {"plugin": "proximal_admm"},
            "smoothing": {"plugin": "double_smoothing"},
        },
        min_length=1,
        max_length=MAX_CONTROLLERS,
    )
