"""A test bench for online control of PV inverters on distribution feeders.

`__all__` is the whole public API. Each name is imported on first use, so that the command line
answers before any numerical library has loaded.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cosim.analysis.comparison import compare
    from cosim.analysis.export import export
    from cosim.analysis.figures import plot
    from cosim.analysis.report import report
    from cosim.clock import format_clock
    from cosim.errors import InputError, PluginError, RunError
    from cosim.jit import compiled, compiled_in_place
    from cosim.kernel.launch import run
    from cosim.kernel.replay import replay
    from cosim.options import ClockTime, Duration, FilePath, Options
    from cosim.physics.connections import Inverters, Loads, Nodes
    from cosim.physics.dispatch import dispatch
    from cosim.physics.feeder import Branch, Feeder
    from cosim.physics.linear import LinearModel
    from cosim.physics.powerflow import PowerFlow
    from cosim.plugin.controller import Agent, Context, Controller, Message, Observation, Setpoints
    from cosim.plugin.grid import Grid
    from cosim.plugin.hooks import hookimpl
    from cosim.plugin.profile import Profile
    from cosim.plugin.reader import FeederReader
    from cosim.study.sweep import sweep
    from cosim.study.tune import tune
    from cosim.text import read_text
    from cosim.trace.reader import Trace, load

__all__ = [
    "Agent",
    "Branch",
    "ClockTime",
    "Context",
    "Controller",
    "Duration",
    "Feeder",
    "FeederReader",
    "FilePath",
    "Grid",
    "InputError",
    "Inverters",
    "LinearModel",
    "Loads",
    "Message",
    "Nodes",
    "Observation",
    "Options",
    "PluginError",
    "PowerFlow",
    "Profile",
    "RunError",
    "Setpoints",
    "Trace",
    "compare",
    "compiled",
    "compiled_in_place",
    "dispatch",
    "export",
    "format_clock",
    "hookimpl",
    "load",
    "plot",
    "read_text",
    "replay",
    "report",
    "run",
    "sweep",
    "tune",
]

_MODULES = {
    "analysis.comparison": "compare",
    "analysis.export": "export",
    "analysis.figures": "plot",
    "analysis.report": "report",
    "clock": "format_clock",
    "errors": "InputError PluginError RunError",
    "jit": "compiled compiled_in_place",
    "kernel.launch": "run",
    "kernel.replay": "replay",
    "options": "ClockTime Duration FilePath Options",
    "physics.dispatch": "dispatch",
    "physics.connections": "Inverters Loads Nodes",
    "physics.feeder": "Branch Feeder",
    "physics.linear": "LinearModel",
    "physics.powerflow": "PowerFlow",
    "plugin.controller": "Agent Context Controller Message Observation Setpoints",
    "plugin.grid": "Grid",
    "plugin.hooks": "hookimpl",
    "plugin.profile": "Profile",
    "plugin.reader": "FeederReader",
    "study.sweep": "sweep",
    "study.tune": "tune",
    "text": "read_text",
    "trace.reader": "Trace load",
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
