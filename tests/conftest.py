import gc
import itertools
import os
import shlex
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

import cosim
from cosim.cli import main

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection of garbage goes through all the imported libraries.


@pytest.fixture(scope="session")
def data():
    """The folder of other people's measurements and feeders, which the project does not carry."""
    folder = os.environ.get("COSIM_TEST_DATA")
    if not folder:
        pytest.skip("COSIM_TEST_DATA does not name the folder of measured data")
    return Path(folder).resolve()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder):
    """Run `ieee37-steady`, or another scenario. Write an override's dots as double underscores."""
    numbers = itertools.count()

    def run(controllers=None, duration="1min", scenario="ieee37-steady", jobs=None, **overrides):
        overrides = {key.replace("__", "."): value for key, value in overrides.items()}
        overrides |= {"time.duration": duration} if duration else {}
        output = folder / f"run{next(numbers)}.h5"
        return cosim.run(scenario, output, controllers=controllers, overrides=overrides, jobs=jobs)

    return run


@pytest.fixture
def cli(folder, capsys):
    """Run the command line in this process: (exit code, standard output, standard error)."""

    def cli(line):
        with warnings.catch_warnings(action="always"):
            code = main(shlex.split(line))
        return code, *capsys.readouterr()

    return cli
