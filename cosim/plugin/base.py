"""What all plug-ins share."""

import warnings
from contextlib import suppress
from typing import Any, Generic, TypeVar

from cosim.scenario import options as _options

C = TypeVar("C")


class Plugin(Generic[C]):
    """An object made from its table in the scenario (`options`) and what it may know (`context`).

    Declare options in a nested `class Options(cosim.Options)`, and prepare in `setup`.
    """

    class Options(_options.Options):
        pass

    def __init__(self, options: Any, context: C) -> None:
        self.options = options
        self.context = context
        try:
            self.setup()
        except BaseException:
            with suppress(Exception):  # It may lack what it would close.
                self.close()
            raise

    def setup(self) -> None:
        """Prepare, once, before the run. Raise `cosim.InputError` to refuse the scenario."""

    def close(self) -> None:
        """Let go of files, sockets and the like. It is called once, however the work ends."""


def close_plugin(plugin: Plugin[Any]) -> None:
    """A fault in closing costs no result, and keeps no other plug-in open."""
    try:
        type(plugin).close(plugin)
    except Exception as error:
        name = type(plugin).__name__
        warnings.warn(f"{name}.close() raised {type(error).__name__}: {error}", stacklevel=2)
