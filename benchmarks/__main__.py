import argparse
import os
import platform
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import batches, dispatch, feeders, ieee37, learning, resources
from cosim.experiment.recording import environment
from cosim.process import cores

PARTS = {
    "ieee37": ieee37.report,
    "batches": batches.report,
    "batch-feeders": batches.report_feeders,
    "batch-memory": batches.report_memory,
    "opendss": feeders.report_opendss,
    "scale": feeders.report_scale,
    "dispatch": dispatch.report,
    "learning": learning.report,
    "cores": resources.report_cores,
    "memory": resources.report_memory,
}

parser = argparse.ArgumentParser("python -m benchmarks", description="cosim beside its peers.")
parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(PARTS)}. Default: all")
wanted = parser.parse_args().parts or list(PARTS)
if unknown := set(wanted) - PARTS.keys():
    parser.error(f"there is no part {unknown.pop()!r}")
if data := os.environ.get("COSIM_TEST_DATA"):
    os.environ["COSIM_TEST_DATA"] = str(Path(data).resolve())

warnings.simplefilter("ignore", UserWarning)  # Advice on the scenarios, such as of overloads.
print(f"{cores()} cores, {platform.machine()}, {environment()}")
for part in wanted:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), threadpool_limits(1):
        PARTS[part]()
