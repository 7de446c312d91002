"""Keeping what was last read from files, for an episode sets its profiles up anew."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from ..tabular.files import MAX_BYTES

MOST_KEPT = 8
MOST_KEPT_BYTES = 100_000_000


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Result = TypeVar("Result", bound=_Sized)
_kept: dict[tuple[bytes, str], tuple[Any, list[warnings.WarningMessage]]] = {}


def remembered(profile: Any, read: Callable[[], Result], *also: object) -> Result:
    """What `read` makes of the file in a profile's `path`, with its warnings every time.

    It may depend on the file's bytes, the options, the run's quantity and times, and `also`.
    """
    path, run = profile.options.path, profile.context
    try:
        if path.stat().st_size > MAX_BYTES:
            return read()
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return read()  # which says what is wrong
    key = digest, repr((profile.options, run.quantity, run.start_s, run.last_s, run.step_s, also))
    result, given = _kept.pop(key, (None, []))
    try:
        if result is None:
            with warnings.catch_warnings(record=True, action="always") as given:
                result = read()
    finally:
        for warning in given or ():
            warnings.warn(warning.message, stacklevel=2)
    _kept[key] = result, given or []
    while len(_kept) > MOST_KEPT or sum(own.nbytes for own, _ in _kept.values()) > MOST_KEPT_BYTES:
        del _kept[next(iter(_kept))]
    return result
