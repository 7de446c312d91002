import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's measurements and feeders, which the project does not carry."""
    folder = os.environ.get("COSIM_TEST_DATA")
    if not folder:
        pytest.skip("COSIM_TEST_DATA does not name the folder of measured data")
    return Path(folder).resolve()
