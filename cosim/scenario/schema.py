"""The sections of a scenario that the framework itself reads, with their defaults."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from cosim.clock import Timeline
from cosim.errors import InputError, located
from cosim.scenario.events import Event
from cosim.scenario.options import ClockTime, Duration, Name, Names, Options, PositiveDuration

MAX_SEED = 2**63 - 1
MAX_ROWS = 100_000_000
MAX_DELAY_STEPS = 3600
MAX_CONTROLLERS = 100
MAX_METRICS = 100
MAX_FLEETS = 1000
MAX_EVENTS = 10_000
MAX_AUTOMATIC_AREAS = 500
MAX_FORECAST_LEADS = 10_000
AUTOMATIC = "auto"
_AREA_COUNTS = range(1, MAX_AUTOMATIC_AREAS + 1)


class Time(Options):
    start: ClockTime = 0.0
    duration: Duration = 86_400.0
    step: PositiveDuration = 1.0
    warm_up: Duration = 0.0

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
    bus: Name
    rating_kva: float = Field(gt=0)


class AddedPv(Options):
    share: float = Field(gt=0, le=1)
    rating_kva: float = Field(gt=0)


class FeederSection(Options):
    source: Any = "ieee37"
    slack_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    boundaries: tuple[Name, ...] | None = None
    areas: int | Literal["buses"] | None = None
    ders: tuple[AddedInverter, ...] = ()
    pv: AddedPv | None = None
    placement_seed: int | None = Field(default=None, ge=0, le=MAX_SEED)

    @field_validator("areas", mode="plain")
    @classmethod
    def _a_count_or_buses(cls, areas: Any) -> Any:
        if areas in (None, "buses"):
            return areas
        if isinstance(areas, bool) or str(areas).removesuffix(".0") not in map(str, _AREA_COUNTS):
            raise InputError(
                f'{areas!r} is neither "buses" nor 1 to {MAX_AUTOMATIC_AREAS}. Write one'
            )
        return int(float(areas))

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


class FleetSection(Options):
    """The keys of a `[devices]` table that say where its devices are, and what they weigh."""

    buses: Names | None = Field(default=None, min_length=1)
    share: float | None = Field(default=None, gt=0, le=1)
    from_feeder: bool = False
    rating_kva: float | None = Field(default=None, gt=0)
    weight: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _placed_and_rated(self) -> Self:
        if bool(self.buses) + bool(self.share) + self.from_feeder != 1:
            raise InputError(
                'say where they are with one of buses = ["a", "b"], share = 0.3 of the loads, '
                "or from_feeder = true for the feeder's own storage"
            )
        if self.rating_kva is None and not self.from_feeder:
            raise InputError("rating_kva is required. Add it")
        return self


FRAMEWORK_KEYS = {"controller": ("period",), "device": tuple(FleetSection.model_fields)}
"""What the table of a plug-in of these kinds holds beside `plugin` and its options."""


class LimitsAt(Options):
    buses: Names = Field(min_length=1)
    v_min_pu: float | None = Field(default=None, ge=0, le=2)
    v_max_pu: float | None = Field(default=None, ge=0, le=2)

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.v_min_pu is None and self.v_max_pu is None:
            raise InputError("this sets no limit. Add v_min_pu or v_max_pu")
        return self


class Limits(Options):
    v_min_pu: float = Field(default=0.95, ge=0, le=2)
    v_max_pu: float = Field(default=1.05, ge=0, le=2)
    at: tuple[LimitsAt, ...] = ()
    loading_pu: float | None = Field(default=None, gt=0, le=10)
    branches: Names | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise InputError("v_min_pu is not below v_max_pu. Swap or correct them")
        if self.branches and self.loading_pu is None:
            raise InputError("branches says where loading_pu holds, but there is none. Add it")
        return self


class Cost(Options):
    """Each inverter's curtailment (P_av − P)² + reactive Q² + reactive_l1 |Q|, in per unit."""

    base_kva: float = Field(default=1000.0, gt=0)
    """A scenario may say "auto". That is a number by the time that any plug-in sees it."""
    curtailment: float = Field(default=3.0, gt=0)
    reactive: float = Field(default=1.0, ge=0)
    reactive_l1: float = Field(default=0.1, ge=0)

    @field_validator("base_kva", mode="wrap")
    @classmethod
    def _a_number_or_auto(cls, base: Any, as_number: Any) -> Any:
        if isinstance(base, str) and base.isalpha() and base != AUTOMATIC:
            raise InputError(f'{base!r} is neither a number nor "{AUTOMATIC}". Write one')
        return base if isinstance(base, str) and base == AUTOMATIC else as_number(base)

    @field_serializer("base_kva")
    def _as_it_is(self, base: Any) -> Any:
        return base


class Sensors(Options):
    voltage_noise_pu: float = Field(default=0.0, ge=0, le=1)
    power_noise_kw: float = Field(default=0.0, ge=0)
    voltage_at: Literal["inverters"] | Names | None = None
    loads: bool = False
    angles: bool = False


class ModelSection(Options):
    impedance_error: float = Field(default=0.0, ge=0, lt=1)


class ForecastSection(Options):
    horizon: PositiveDuration
    step: PositiveDuration | None = None
    error: float = Field(default=0.0, ge=0, le=1)

    def steps(self, timeline: Timeline) -> tuple[int, int]:
        """The rows from one forecast value to the next, and how many values there are."""
        with located("forecast.step"):
            every = timeline.steps(self.step or timeline.step_s)
        count = -(-timeline.steps_up(self.horizon) // every)
        if count > MAX_FORECAST_LEADS:
            raise InputError(
                f"forecast.horizon: that is {count:,} values, and the limit is "
                f"{MAX_FORECAST_LEADS:,}. Lengthen forecast.step"
            )
        return every, count


class Outage(Options):
    start: ClockTime
    duration: PositiveDuration
    areas: tuple[Name, ...] | None = Field(default=None, min_length=1)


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
    solver: Literal["newton", "clarabel"] = "newton"


class Sections(Options):
    """A whole scenario. Tables that name a plug-in are checked against that plug-in later."""

    name: str = Field(min_length=1, max_length=200)
    seed: int = Field(default=0, ge=0, le=MAX_SEED)
    time: Time = Time()
    feeder: dict[str, Any] = {}
    grid: dict[str, Any] = {}
    limits: Limits = Limits()
    cost: Cost = Cost()
    sensors: Sensors = Sensors()
    model: ModelSection = ModelSection()
    forecast: ForecastSection | None = None
    network: Network = Network()
    events: tuple[Event, ...] = Field((), max_length=MAX_EVENTS)
    record: Record = Record()
    optimum: Optimum | None = None
    profiles: dict[str, dict[str, Any]] = {}
    devices: dict[str, dict[str, Any]] = Field({}, max_length=MAX_FLEETS)
    metrics: dict[str, dict[str, Any]] = Field({}, max_length=MAX_METRICS)
    controllers: dict[str, dict[str, Any]] = Field(
        {
            "none": {"plugin": "none"},
            "admm": {"plugin": "proximal_admm"},
            "smoothing": {"plugin": "double_smoothing"},
        },
        min_length=1,
        max_length=MAX_CONTROLLERS,
    )
