"""Warnings of what a feeder's source says over time, and the scenario's profiles leave out."""

import warnings

from cosim.names import listed
from cosim.physics.feeder import Feeder
from cosim.plugin.profile import Profile
from cosim.scenario.checked import Scenario


def warn_of_unused_series(scenario: Scenario, feeder: Feeder) -> None:
    """Where a default takes the place of the source's own, and the scenario does not say so."""
    own = feeder.own
    terms = {
        "load": own.load_p_kw,
        "solar": own.p_available_kw,
        "slack": {"the head": own.slack_pu} if own.slack_pu else {},
    }
    for quantity in terms:
        shaped = [name for name, (_, shape) in terms[quantity].items() if shape]
        if shaped and quantity not in scenario.sections.profiles:
            warnings.warn(
                f"the feeder's own time series are not used for {listed(shaped)}. To use them, "
                f'add [profiles.{quantity}] with plugin = "feeder"',
                stacklevel=2,
            )


def warn_of_replaced_sun(scenario: Scenario, feeder: Feeder) -> None:
    if scenario.profiles["solar"].entry.name != "feeder":
        for reason, names in feeder.own.solar_notes.items():
            warnings.warn(
                f'unless [profiles.solar] has plugin = "feeder", {reason}: {listed(names)}',
                stacklevel=2,
            )


def warn_of_held_storage(feeder: Feeder, load: Profile | None) -> None:
    held = set(feeder.storage.names) - set((load and load.fixed_loads) or ())
    loads = zip(feeder.loads.names, feeder.loads.p_kw, strict=True)
    if busy := [name for name, p_kw in loads if p_kw and name in held]:
        warnings.warn(
            f"this storage keeps one power day and night, whatever its charge: {listed(busy)}. "
            'Make it a device with from_feeder = true, or give [profiles.load] plugin = "feeder", '
            "or a column for it",
            stacklevel=2,
        )
