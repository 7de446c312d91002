import os

import pytest

from cosim_plugins.opendss.engine import release_engine, take_engine


@pytest.fixture
def engine(monkeypatch):
    """OpenDSS on its own, reading scripts in its own way."""
    monkeypatch.chdir(os.getcwd())
    engine = take_engine()
    yield engine
    release_engine(engine)
