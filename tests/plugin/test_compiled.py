"""The cache of compiled code never serves a stale result."""

import cProfile
import importlib
import sys

import pytest

import cosim
from cosim.fingerprint import fingerprint
from cosim.plugin.loading import import_file

HELPERS = """import enum, typing, numba, numba.extending, numpy as np, cosim
GAIN = 1.0
TABLE = np.array([0.0, 1.0])
UNUSED = 5
class Pair(typing.NamedTuple):
    a: float
    b: float
class Mode(enum.IntEnum):
    ON = 1
PAIR = Pair(0.0, 1.0)
@cosim.compiled
def inner(x, scale=1.0):
    return x * scale * 1.0
@numba.njit
def foreign(x):
    return x + 0.0
@numba.extending.register_jitable
def opaque(x):
    return x - 0.0
"""
RULE = """import cosim, helpers, numpy as np
from helpers import GAIN, TABLE, Mode, PAIR, inner
@cosim.compiled
def rule(x, pair):
    return {}
"""


@pytest.fixture
def call(folder, monkeypatch):
    """Import both files anew and call the rule: (its result, whether that came from the cache)."""
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("helpers", "rule"):
            sys.modules.pop(name, None)

    def call(expression, helpers=HELPERS, load=lambda: importlib.import_module("rule")):
        (folder / "helpers.py").write_text(helpers)
        (folder / "rule.py").write_text(RULE.format(expression))
        forget()
        importlib.invalidate_caches()
        rule = load().rule
        return rule(1.0, sys.modules["helpers"].Pair(0.0, 1.0)), bool(rule.stats.cache_hits)

    yield call
    forget()


@pytest.mark.parametrize(
    ("expression", "old", "new", "result"),
    [
        ("GAIN * x", "GAIN = 1.0", "GAIN = 4.0", 4),
        ("helpers.GAIN * x", "GAIN = 1.0", "GAIN = 4.0", 4),
        ("np.abs(TABLE[1])", "[0.0, 1.0]", "[0.0, 4.0]", 4),
        ("PAIR.b", "Pair(0.0, 1.0)", "Pair(0.0, 4.0)", 4),
        ("pair.b", "a: float\n    b: float", "b: float\n    a: float", 0),
        ("Mode.ON.value", "ON = 1", "ON = 4", 4),
        ("inner(x)", "scale * 1.0", "scale * 4.0", 4),
        ("helpers.inner(x)", "scale=1.0", "scale=4.0", 4),
        ("helpers.foreign(x)", "x + 0.0", "x + 3.0", 4),
    ],
)
def test_a_change_in_another_file_is_noticed_if_it_is_used(call, expression, old, new, result):
    assert call(expression) == (1, False)
    assert call(expression, "\n\n" + HELPERS.replace("UNUSED = 5", "UNUSED = 6")) == (1, True)
    assert call(expression, HELPERS.replace(old, new)) == (result, False)


def test_what_cannot_be_watched_is_not_cached(call):
    assert call("helpers.opaque(x)") == call("helpers.opaque(x)") == (1, False)


def test_code_made_before_a_value_changed_does_not_enter_the_cache(call):
    helpers = HELPERS.replace("scale * 1.0", "GAIN")
    assert call("inner(x, 1.0)", helpers + "inner(1.0, 1.0)\nGAIN = 4.0") == (1, False)
    assert call("inner(x, 1.0)", helpers + "GAIN = 4.0") == (4, False)


def test_a_damaged_cache_is_made_again(call, folder):
    call("x")
    for file in folder.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:200])
    assert [call("x"), call("x")] == [(1, False), (1, True)]


@pytest.mark.parametrize("decorator", ["cosim.compiled", "helpers.numba.njit(cache=True)"])
def test_a_file_works_as_a_plug_in_and_as_a_module_in_either_order(
    call, folder, monkeypatch, decorator
):
    monkeypatch.setitem(globals(), "RULE", RULE.replace("cosim.compiled", decorator))

    def as_plug_in():
        return import_file(folder / "rule.py")

    assert call("inner(x)", load=as_plug_in)[0] == 1
    del sys.modules[as_plug_in().__name__]
    assert call("inner(x)")[0] == 1
    assert call("inner(x)", HELPERS.replace("* 1.0", "* 4.0"), as_plug_in)[0] == 4


def test_profiling_a_function_does_not_change_its_fingerprint():
    @cosim.compiled
    def double(x):
        return 2 * x

    double(1)
    before = fingerprint(double)
    cProfile.Profile().runcall(double, 1)
    assert fingerprint(double) == before
