"""A test bench for online control of PV inverters on distribution feeders.

`__all__` is the whole public API. Each name is imported on first use, so that the command line
answers before any numerical library has loaded.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cosim.clock import format_clock
    from cosim.errors import InputError, PluginError, RunError
    from cosim.jit import compiled
    from cosim.options import ClockTime, Duration, FilePath, Options
    from cosim.physics.feeder import Branch, Feeder, Inverters, Loads, Nodes
    from cosim.physics.powerflow import PowerFlow
    from cosim.plugin.grid import Grid
    from cosim.plugin.hooks import hookimpl
    from cosim.plugin.profile import Profile
    from cosim.plugin.reader import FeederReader
    from cosim.text import read_text

__all__ = [
    "Branch",
    "ClockTime",
    "Duration",
    "Feeder",
    "FeederReader",
    "FilePath",
    "Grid",
    "InputError",
    "Inverters",
    "Loads",
    "Nodes",
    "Options",
    "PluginError",
    "PowerFlow",
    "Profile",
    "RunError",
    "compiled",
    "format_clock",
    "hookimpl",
    "read_text",
]

_MODULES = {
    "clock": "format_clock",
    "errors": "InputError PluginError RunError",
    "jit": "compiled",
    "options": "ClockTime Duration FilePath Options",
    "physics.feeder": "Branch Feeder Inverters Loads Nodes",
    "physics.powerflow": "PowerFlow",
    "plugin.grid": "Grid",
    "plugin.hooks": "hookimpl",
    "plugin.profile": "Profile",
    "plugin.reader": "FeederReader",
    "text": "read_text",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"cosim.{module}"), name)
                return globals()[name]
        if name == "optimize":
            return import_module("cosim.optimize")
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
