"""Where a trace goes, and where it must not."""

import re
import sys
from pathlib import Path

import h5py

from cosim.errors import InputError
from cosim.trace.files import check_output

RESULTS = Path("results")
TRACE_SUFFIXES = (".h5", ".hdf5")
OTHER_SUFFIXES = (
    *(".toml", ".py", ".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz", ".zip", ".epw"),
    *(".json", ".dss", ".m", ".html", ".pdf", ".svg", ".png"),
)
"""Of other files that cosim reads or writes. A trace with such a name is a slip of the hand."""
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def default_output(name: str, suffix: str) -> Path:
    """A place under results/ for a scenario's name, whatever characters that holds."""
    name = name.encode(sys.getfilesystemencoding(), "replace").decode(sys.getfilesystemencoding())
    name = re.sub(r"[^\w+-]+", "-", name).strip("-")[:60] or "scenario"
    if sys.platform == "win32" and _WINDOWS_DEVICE.fullmatch(name):
        name += "-scenario"
    return RESULTS / (name + suffix)


def check_trace_output(path: Path, force: bool, inputs: list[Path]) -> None:
    """Plug-ins may read files that `inputs` lacks, so no file of another kind is replaced."""
    suffix = path.suffix.lower()
    is_other_file = path.is_file() and path.stat().st_size and not h5py.is_hdf5(path)
    if suffix in OTHER_SUFFIXES or (is_other_file and suffix not in TRACE_SUFFIXES):
        check_output(path, True, inputs)
        raise InputError(f"{path} does not name a trace. End it in .h5")
    check_output(path, force, inputs)
