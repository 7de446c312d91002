"""The `[[events]]` tables of a scenario."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from cosim.errors import InputError
from cosim.scenario.options import ClockTime, Names, Options, PositiveDuration

LARGEST_BIAS_PU = 1.0


class Override(Options):
    ders: Names = Field(min_length=1)
    p_kw: float | None = None
    """By default, what each takes when it is left alone."""
    q_kvar: float = 0.0


class Event(Options):
    at: ClockTime
    duration: PositiveDuration | None = None
    open: Names = ()
    close: Names = ()
    trip: Names = ()
    override: Override | None = None
    freeze: Names = ()
    bias: dict[str, Annotated[float, Field(ge=-LARGEST_BIAS_PU, le=LARGEST_BIAS_PU)]] = {}

    @field_validator("bias", mode="before")
    @classmethod
    def _dotted_names(cls, table: Any) -> Any:
        """TOML reads the node 671.1 as a table within a table, unless it is in quotes."""
        return dict(_flattened(table)) if isinstance(table, dict) else table

    @model_validator(mode="after")
    def _something_happens(self) -> Self:
        if not self.happenings():
            raise InputError("nothing happens. Add open, close, trip, override, freeze or bias")
        return self

    def happenings(self) -> dict[str, tuple[str, ...]]:
        """The names that each of its keys acts on."""
        names = {
            "open": self.open,
            "close": self.close,
            "trip": self.trip,
            "override": self.override.ders if self.override else (),
            "freeze": self.freeze,
            "bias": tuple(self.bias),
        }
        return {key: own for key, own in names.items() if own}


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
