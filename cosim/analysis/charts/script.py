"""The scripts and styles of a page with charts. The library, uPlot, is read from its package."""

import base64
import hashlib
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

from cosim.errors import InputError

LIBRARY_PACKAGE = "uplot-python"
OWN_SCRIPTS = ("series.js", "axes.js", "paths.js", "chart.js", "timeline.js")
"""They are joined into one module, in this order."""


class Assets(NamedTuple):
    library: str
    """It begins with its own notice of copyright and licence."""
    own: str
    css: str

    def policy(self) -> str:
        """The sources of a content security policy under which only these two scripts run."""
        digests = (hashlib.sha256(script.encode()).digest() for script in (self.library, self.own))
        return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)


def assets() -> Assets:
    own = "\n".join(map(_own, OWN_SCRIPTS))
    return Assets(_library("uPlot.iife.js"), own, _library("uPlot.min.css") + _own("charts.css"))


def _own(name: str) -> str:
    return (resources.files("cosim.analysis.charts") / name).read_text("utf-8")


def _library(name: str) -> str:
    """The package is not imported, since that would load IPython."""
    try:
        path = metadata.distribution(LIBRARY_PACKAGE).locate_file(f"uplot/static/{name}")
        return Path(str(path)).read_text(encoding="utf-8")
    except (metadata.PackageNotFoundError, FileNotFoundError):
        raise InputError(
            f"the report's charts need {name}: run pip install --force-reinstall {LIBRARY_PACKAGE}"
        ) from None
