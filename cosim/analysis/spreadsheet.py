"""CSV that a spreadsheet opens safely: no text in it is taken for a formula."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

ENCODING = "utf-8-sig"
"""Without the byte-order mark, Excel reads a file in the local code page."""


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that starts like a formula. Numbers pass unchanged."""
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    ):
        return f"'{value}"
    return value


def write_table(stream: TextIO, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under the union of their keys. None is an empty cell."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_text, keys))
    writer.writerows([as_text(row.get(key)) for key in keys] for row in rows)
