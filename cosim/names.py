"""Finding things by the names that users write, and naming things that have none."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from cosim.errors import InputError, suggest

MOST_LISTED = 8


class Lookup:
    """Each name stands for one or more things. Case matters only when it tells two names apart."""

    def __init__(
        self, kind: str, *spellings: Sequence[str], aliases: Mapping[str, str] | None = None
    ) -> None:
        """Each of `spellings` has a name for every thing. The first to hold a name wins."""
        self._kind = kind
        self._exact: dict[str, list[int]] = {}
        for names in spellings:
            found = defaultdict(list)
            for index, name in enumerate(names):
                found[name].append(index)
            self._exact |= {name: own for name, own in found.items() if name not in self._exact}
        for alias, name in (aliases or {}).items():
            self._exact.setdefault(alias, self._exact[name])
        self._by_case = defaultdict(list)
        for name in self._exact:
            self._by_case[name.lower()].append(name)

    def find(self, name: str) -> list[int]:
        alike = [name] if name in self._exact else self._by_case.get(name.lower(), [])
        if len(alike) != 1:
            mend = suggest(name, alike or self._exact)
            raise InputError(f"there is no {self._kind} {name!r}. {mend}")
        return self._exact[alike[0]]

    def find_all(self, names: Iterable[str]) -> list[int]:
        """In the order of the things, and each once."""
        return sorted({index for name in names for index in self.find(name)})


def distinct(wanted: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with NAME#2, NAME#3 and so on in place of any that is already in use."""
    used, copies, names = set(taken), defaultdict(lambda: 1), []  # type: ignore[var-annotated]
    for first in wanted:
        name = first
        while name in used:
            copies[first] += 1
            name = f"{first}#{copies[first]}"
        used.add(name)
        names.append(name)
    return names


def listed(names: Iterable[str]) -> str:
    """The first few names, and how many more there are."""
    names = list(dict.fromkeys(names))
    more = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
