"""What the plug-ins' warnings and errors share."""

import warnings
from collections import defaultdict
from collections.abc import Iterable

MOST_LISTED = 8
MOST_QUOTED = 20


def listed(names: Iterable[str], most: int = MOST_LISTED) -> str:
    """The first few names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - most
    return ", ".join(distinct[:most]) + (f" and {more} more" if more > 0 else "")


def quoted(names: Iterable[str]) -> str:
    """A longer list, in quotes, from which the user may have to copy a name."""
    return listed(map(repr, names), MOST_QUOTED)


def needs_extra(extra: str) -> str:
    """A message without its subject."""
    return f'needs the {extra} extra. Run: pip install "gridcosim[{extra}]"'


class Notes:
    """What a reader leaves out or simplifies: one warning for each reason, with the names."""

    def __init__(self, source: object) -> None:
        self._source = source
        self._names: dict[str, list[str]] = defaultdict(list)
        self.solar: dict[str, list[str]] = {}
        """For `OwnSeries.solar_notes`, since a reader does not know the scenario's profiles."""

    def add(self, reason: str, name: str) -> None:
        self._names[reason].append(name)

    def add_solar(self, reason: str, name: str) -> None:
        """What does not hold under the `feeder` solar profile."""
        self.solar.setdefault(reason, []).append(name)

    def warn(self) -> None:
        for reason, names in self._names.items():
            warnings.warn(f"{self._source}: {reason}: {listed(names)}", stacklevel=2)
