"""What a network's branches and switches are called, and which of them the events name."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

Switching = Sequence[Sequence[str]]
"""The names in each `open` and each `close` of the events."""


class Names:
    """Each branch and switch goes by its name if no other has it, and always as in "line 3"."""

    def __init__(self, net: Any) -> None:
        own = {
            (table, index): "" if is_missing else str(name).strip()
            for table in ("line", "trafo", "trafo3w", "impedance", "switch")
            for (index, name), is_missing in zip(
                net[table].name.items(), net[table].name.isna(), strict=True
            )
        }
        counts = Counter(name.lower() for name in own.values())
        self.of: dict[tuple[str, int], list[str]] = {}
        for (table, index), name in own.items():
            names = [name] if name and counts[name.lower()] == 1 else []
            if counts[(by_index := f"{table} {index}")] != 1:  # Else another is called that.
                names.append(by_index)
            self.of[table, index] = names or [f"{table} index {index}"]

    def among(self, key: tuple[str, int], group: Sequence[str]) -> bool:
        return any(own.lower() == name.lower() for own in self.of[key] for name in group)

    def switches_in(self, switching: Switching) -> list[int]:
        named = {name.lower() for group in switching for name in group}
        return [
            index
            for (table, index), names in self.of.items()
            if table == "switch" and named & {name.lower() for name in names}
        ]
