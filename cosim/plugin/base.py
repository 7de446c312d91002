"""What all plug-ins share."""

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
        self.setup()

    def setup(self) -> None:
        """Prepare, once, before the run. Raise `cosim.InputError` to refuse the scenario."""
