"""For plug-ins that work both with a leading axis of cases and without."""

from typing import Any, ClassVar


class Batched:
    """A subclass of such a plug-in is given one case at a time, unless it sets `batched` itself."""

    batched: ClassVar[bool] = True

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        if "batched" not in vars(cls) and any(Batched in base.__bases__ for base in cls.__bases__):
            cls.batched = False
