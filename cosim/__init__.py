"""A test bench for online control of distribution feeders.

`__init__.pyi` lists the whole public API. Each name is imported on first use, so that the command
line answers before any numerical library has loaded.
"""

from importlib import import_module

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    is_package = name in ("optimize", "rl")
    globals()[name] = import_module(f"cosim.{name}") if is_package else _public(name)
    return globals()[name]
