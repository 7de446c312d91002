"""A tuning's result as a whole scenario."""

import os
from dataclasses import replace
from pathlib import Path

from cosim.scenario.checked import Scenario
from cosim.scenario.choices import Choice
from cosim.scenario.paths import relocated


def scenario_text(held_out: Scenario, controllers: dict[str, Choice], folder: Path) -> str:
    """The held-out scenario with these controllers, for a file in `folder`."""

    def relative(path: Path) -> Path:
        try:
            return Path(os.path.relpath(path, folder.resolve())) if path.is_absolute() else path
        except ValueError:  # It is on another drive.
            return path

    return (
        "# The recommended options, on the first held-out seed and the held-out hours.\n"
        "# A sweep counts its seeds up from this one, and so meets none that was tuned on.\n"
    ) + relocated(replace(held_out, controllers=controllers), relative).text()
