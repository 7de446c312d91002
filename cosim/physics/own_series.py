"""What a feeder's source says of its loads, its sun and its slack over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

Term = tuple[float, str | None]
"""A factor and the name of the shape that it multiplies. With None, the factor is the value."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnSeries:
    """A source's own time series, for the `feeder` profile. Controllers and traces get none of it.

    The keys of all tables but `shapes` are names in the feeder's `loads` or `ders`.
    """

    shapes: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    """Functions of [time], in seconds since midnight of the run's first day. Each keeps its
    source's clock, and refuses with InputError a time that it does not cover. Make them frozen
    dataclasses with `__call__`, so that a study can send them to its workers and compare them."""
    load_p_kw: Mapping[str, Term] = field(default_factory=dict)
    """Fixed loads, such as storage, may have one too. A load with none keeps its nominal power."""
    load_q_kvar: Mapping[str, Term] = field(default_factory=dict)
    p_available_kw: Mapping[str, Term] = field(default_factory=dict)
    slack_pu: Term | None = None
    p_max_kw: Mapping[str, float] = field(default_factory=dict)
    """The most that an inverter gives under any solar profile, if that is below its rating."""
    solar_notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """What is lost when another solar profile takes the place of `p_available_kw`: the names
    concerned, by the reason. Each reason is then a warning."""
    load_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """What else the source calls each load. All phases and parts of one load share such a name."""
    inverter_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
