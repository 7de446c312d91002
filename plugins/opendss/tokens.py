"""A line of a .dss script, cut up where OpenDSS's own parser cuts it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# A quote or bracket counts only at the start of a word, and ends at its first closing mark.
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = rf"{_QUOTED}|(?:[^ \t,=!/]|/(?!/))+"
_TOKEN = re.compile(
    rf"[ \t,]*(?P<all>(?:(?P<key>{_WORD})[ \t]*=[ \t]*(?P<value>{_WORD})?)|{_WORD})"
)
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    key: str
    """In lower case. Empty for a value that is given by its position."""
    value: str
    """Without its quotes or brackets."""
    span: tuple[int, int]
    value_span: tuple[int, int]


def tokens(line: str) -> Iterator[Token]:
    """Up to a comment."""
    position = 0
    while found := _TOKEN.match(line, position):
        position = found.end()
        start, end = found.span("value" if found["key"] else "all")
        if start < 0:
            start = end = position
        elif closing := _CLOSING.get(line[start]):
            start, end = start + 1, end - line[start + 1 : end].endswith(closing)
        key = (found["key"] or "").strip("\"'").lower()
        yield Token(key, line[start:end], found.span("all"), (start, end))


def replaced(line: str, edits: list[tuple[tuple[int, int], str]]) -> str:
    """The line with each span, given in order, replaced by its text."""
    for (start, end), text in reversed(edits):
        line = line[:start] + text + line[end:]
    return line
