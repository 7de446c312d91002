"""Errors, sorted by whose mistake they are."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

MOST_CHOICES, FIRST_CHOICES = 60, 20
"""A message lists all the choices if they are no more than the former, and else only the latter."""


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


def counted(count: int, thing: str) -> str:
    """As in "1 node" and "2,000 nodes"."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def suggest(word: str, choices: Iterable[str], listed_by: str = "") -> str:
    """The mend for an unknown name: the nearest known one, or a list of them.

    `listed_by` is where to find them all, if they are too many for a message.
    """
    known = list(choices)
    if near := difflib.get_close_matches(word, known, n=1):
        return f"Did you mean {near[0]!r}?"
    if not known:
        return "Remove it."
    if len(known) <= MOST_CHOICES:
        return f"Choose from: {', '.join(known)}."
    rest = f"{len(known) - FIRST_CHOICES:,} more" + f", which {listed_by} lists" * bool(listed_by)
    return f"Choose from: {', '.join(known[:FIRST_CHOICES])} and {rest}."


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error
