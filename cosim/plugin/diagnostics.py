"""Values of a plug-in's own that go into the trace."""

from collections.abc import Callable

from numpy.typing import ArrayLike


class Recorder:
    """Lets a controller, a grid or a device add series to `/runs/LABEL/diagnostics`."""

    _sink: Callable[[str, ArrayLike, str], None] | None = None

    def record(self, name: str, value: ArrayLike, units: str = "1") -> None:
        """Store a number or a vector at the present row. Call it while stepping, not from `setup`.

        The series holds each value until the next, and is NaN before the first.
        """
        if self._sink is None:
            raise RuntimeError("record() needs a present row. Call it from step(), not setup()")
        self._sink(name, value, units)
