"""Errors, sorted by whose mistake they are."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A scenario, file or argument is wrong. The message names the place and the mend."""


class PluginError(InputError):
    """A plug-in is missing, cannot be imported or breaks the plug-in contract."""


class RunError(RuntimeError):
    """A simulation or a replay failed after it had started."""

    path: Path | None = None
    """The trace that holds what was finished, if there is one."""


class UnusedPluginWarning(UserWarning):
    """Nothing from a plug-in file that was handed in is used."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The mend for an unknown name: the nearest known one, or the first few."""
    known = list(choices)
    if near := difflib.get_close_matches(word, known, n=1):
        return f"Did you mean {near[0]!r}?"
    if not known:
        return "Remove it."
    return "Choose from: " + ", ".join(known[:20]) + (", ..." if len(known) > 20 else ".")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error
