"""The hooks through which plug-ins are discovered. Each returns {name: class}."""

from typing import Any

import pluggy

hookimpl = pluggy.HookimplMarker("cosim")
"""Marks a function as one of the hooks below."""

_hookspec = pluggy.HookspecMarker("cosim")


@_hookspec
def cosim_controllers() -> Any:
    """Subclasses of `cosim.Controller` or `cosim.Agent`."""


@_hookspec
def cosim_grids() -> Any:
    """Subclasses of `cosim.Grid`."""


@_hookspec
def cosim_profiles() -> Any:
    """Subclasses of `cosim.Profile`."""


@_hookspec
def cosim_feeder_readers() -> Any:
    """Subclasses of `cosim.FeederReader`."""


@_hookspec
def cosim_metrics() -> Any:
    """Subclasses of `cosim.Metric`."""


@_hookspec
def cosim_devices() -> Any:
    """Subclasses of `cosim.Device`."""
