"""The project's tasks, for every system. Each makes the virtual environment that it needs.

python tasks.py demo         a day on IEEE 37, and its report
python tasks.py test         the tests; further arguments go to pytest
python tasks.py lint         ruff on all code, and mypy on the source
python tasks.py benchmark    speed and memory; further arguments choose the parts
python tasks.py oldest       the tests, with each dependency and extra at its lower bound
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
OLDEST_PYTHON = (3, 11)
ON_TWO_CORES = ("-n", "2", "--dist", "worksteal")


def call(*command):
    if status := subprocess.call([str(word) for word in command], cwd=ROOT):
        sys.exit(status)


def python_in(environment):
    return environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def with_pip(python, *arguments):
    call(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)


def at_lower_bounds(python, *arguments):
    """With uv, because pip takes very long to fit the other packages to old ones."""
    constraints = python.parents[1] / "constraints.txt"
    constraints.write_text("\n".join(lower_bounds()), "utf-8")
    with_pip(python, "uv")
    call(python, "-m", "uv", "pip", "install", "--python", python, "-c", constraints, *arguments)


def installed(target, name=".venv", install=with_pip):
    """The Python of an environment that has `target`. It is installed again if the project's
    requirements have changed, or the checkout has moved."""
    environment = ROOT / name
    python, stamp = python_in(environment), environment / f"installed{target}"
    wanted = os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()
    if not (python.exists() and stamp.exists() and stamp.read_bytes() == wanted):
        if not (python.exists() and any(python.parent.glob("pip*"))):
            call(sys.executable, "-m", "venv", environment)
        print(f"Installing into {environment}. This may take some minutes.", flush=True)
        install(python, "--editable", target)
        stamp.write_bytes(wanted)
    return python


def lower_bounds():
    """Each requirement NAME>=VERSION of the project and its extras, as NAME==VERSION."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    groups = [project["dependencies"], *(extras[name] for name in extras if name != "test")]
    bounded = [own for group in groups for own in group if ">=" in own]
    return [re.sub(r"(\[.*\])?>=", "==", own, count=1) for own in bounded]


def demo():
    python = installed(".")
    call(python, "-m", "cosim", "run", "ieee37-day", "--force")
    call(python, "-m", "cosim", "report", "results/ieee37-day.h5", "--force")


def test(*arguments):
    call(installed(".[test]"), "-m", "pytest", *(arguments or ON_TWO_CORES))


def lint():
    python = installed(".[test]")
    call(python, "-m", "ruff", "check", ".")
    call(python, "-m", "ruff", "format", "--check", ".")
    call(python, "-m", "mypy")


def benchmark(*parts):
    call(installed(".[test]"), "-m", "benchmarks", *parts)


def oldest(*arguments):
    if sys.version_info[:2] != OLDEST_PYTHON:
        sys.exit("The oldest dependencies are built for Python {}.{}".format(*OLDEST_PYTHON))
    python = installed(".[test]", "build/oldest", at_lower_bounds)
    call(python, "-m", "pytest", *(arguments or ON_TWO_CORES))


def main(name="", *arguments):
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("cosim needs Python {}.{} or later".format(*OLDEST_PYTHON))
    tasks = {task.__name__: task for task in (demo, test, lint, benchmark, oldest)}
    if name not in tasks or (arguments and name in ("demo", "lint")):
        sys.exit(__doc__)
    # Tests and benchmarks start many processes, and each would compile the source again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    try:
        tasks[name](*arguments)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(*sys.argv[1:])
