"""The profiles that need no file."""

import tomllib

import numpy as np
import pydantic
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import cosim
from cosim.plugin.profile import ProfileContext
from cosim_plugins.profiles import cosim_profiles

DAY = 86_400
NOON = 43_200
SITES_M = np.random.default_rng(0).normal(0, 300, (30, 2))


def make(plugin, quantity="solar", run=(0, DAY - 1, 1), sites=SITES_M[:3], seed=1, **options):
    names = tuple(map(str, range(len(sites))))
    kind = cosim_profiles()[plugin]
    return kind(kind.Options(**options), ProfileContext(quantity, *run, names, names, sites, seed))


def test_constant():
    assert make("constant", value=0.9).values(np.arange(3.0)).tolist() == [0.9] * 3


@pytest.mark.parametrize(
    ("interpolation", "inside"), [("hold", [-10, -10, 30]), ("linear", [-10, 0, 30])]
)
def test_a_set_point_exists_only_between_the_first_point_and_the_last(interpolation, inside):
    points = [["00:01", -10], ["00:02", 30]]
    profile = make("schedule", "head_setpoint", points=points, interpolation=interpolation)
    values = profile.values(np.array([59.0, 60, 75, 120, 121]))
    np.testing.assert_array_equal(values, [np.nan, *inside, np.nan])


@pytest.mark.parametrize(
    ("quantity", "points", "message"),
    [
        ("solar", [["01:00", 1], ["24:00", 1]], 'Add a point at "00:00:00"'),
        ("load", [["00:00", 1], ["23:00", 1]], 'Add a point at "24:00:00"'),
        ("head_setpoint", [["25:00", 1], ["26:00", 1]], "Move them into the run"),
        ("head_setpoint", [["12:00", 1]], "Add a second"),
        ("load", [["02:00", 1], ["01:00", 1]], "01:00:00 follows 02:00:00"),
        ("load", ["02:00", 1], "pairs of time and value"),
        ("load", [["00:00", True], ["24:00", 1]], "valid number"),
    ],
)
def test_schedules_that_are_refused(quantity, points, message):
    with pytest.raises((cosim.InputError, pydantic.ValidationError), match=message):
        make("schedule", quantity, points=points)


@pytest.mark.parametrize(
    "table",
    [
        'plugin = "schedule"\npoints = [[12:00:00, -1], ["36:00", 2.5]]',
        'plugin = "clouds"\nsunset = "24:00"',
        'plugin = "residential"',
        'plugin = "csv"\npath = "."\nstart = "06:00"\nstep = "1min"\ncolumn = 2\nmax_gap = "1h"',
        'plugin = "csv"\npath = "."\nday = 2024-06-21\ntime_column = "t"\ncolumns = {701 = "a"}',
        'plugin = "weather"\npath = "."\nday = 2024-06-21\ntimezone = "-07:00"',
    ],
)
def test_options_survive_the_resolved_scenario(table):
    table = tomllib.loads(table)
    model = cosim_profiles()[table.pop("plugin")].Options
    options = model(**table)
    text = tomli_w.dumps(options.model_dump(mode="json", exclude_none=True))
    assert model(**tomllib.loads(text)) == options
    assert all(field.description for field in model.model_fields.values())


GENERATORS = pytest.mark.parametrize(
    ("plugin", "quantity"), [("clouds", "solar"), ("residential", "load")]
)


@GENERATORS
@settings(max_examples=40)
@given(
    start=st.integers(0, 400 * DAY),
    step=st.sampled_from([0.25, 1, 7, 900]),
    cut=st.integers(1, 199),
    stride=st.integers(2, 50),
)
def test_a_generator_depends_only_on_the_time(plugin, quantity, start, step, cut, stride):
    time_s = start + step * np.arange(200.0)
    whole = make(plugin, quantity).values(time_s)
    other = make(plugin, quantity, run=(start, time_s[-1], step))
    later, earlier = other.values(time_s[cut:]), other.values(time_s[:cut])
    np.testing.assert_array_equal(np.vstack([earlier, later]), whole)
    np.testing.assert_array_equal(other.values(time_s[::stride]), whole[::stride])


@GENERATORS
def test_seeds_days_and_devices_differ(plugin, quantity):
    time_s = NOON + np.arange(3600.0)
    values = make(plugin, quantity).values(time_s)
    for other in (
        make(plugin, quantity, seed=2).values(time_s),
        make(plugin, quantity).values(time_s + DAY),
        values[:, [1, 2, 0]],
    ):
        assert abs(values - other).mean() > 0.02


@pytest.mark.parametrize(("plugin", "quantity"), [("clouds", "load"), ("residential", "solar")])
def test_a_generator_serves_one_quantity(plugin, quantity):
    with pytest.raises(cosim.InputError, match="only"):
        make(plugin, quantity)


def test_clouds_belong_to_a_place():
    time_s = NOON + np.arange(600.0)
    alone = make("clouds", sites=SITES_M[[2, 2]]).values(time_s)
    np.testing.assert_array_equal(alone, make("clouds").values(time_s)[:, [2, 2]])


def test_cover_is_the_share_of_time_in_shadow():
    time_s = np.arange(0, 10 * DAY, 60.0)
    clear = make("clouds", cover=0).values(time_s)
    sine = np.maximum(0, -np.cos(2 * np.pi * time_s / DAY))
    np.testing.assert_allclose(clear[:, 0], 0.95 * sine, atol=1e-9)
    for cover in (0.1, 0.4, 0.8, 1):
        index = make("clouds", cover=cover).values(time_s)[clear > 0] / clear[clear > 0]
        assert index.min() > 0.249 and index.max() <= 1
        assert (index < 0.625).mean() == pytest.approx(cover, abs=0.03)


def statistics(output, sites_m):
    """Over 1, 10 and 60 s: the increments' deviation, 99.9th percentile and correlation length."""
    pairs = np.triu_indices(len(sites_m), 1)
    distance_m = np.hypot(*(sites_m[pairs[0]] - sites_m[pairs[1]]).T)
    output, rows = output / output.max(axis=0), []
    for lag in (1, 10, 60):
        change = output[lag:] - output[:-lag]
        correlation = np.corrcoef(change.T)[pairs]
        fit = minimize_scalar(
            lambda length_m, c=correlation: ((c - np.exp(-distance_m / length_m)) ** 2).sum(),
            bounds=(5, 5000),
        )
        rows.append([change.std(), np.quantile(abs(change), 0.999), fit.x])
    return np.transpose(rows)


MEASURED = [[0.0077, 0.064, 0.151], [0.056, 0.44, 0.71], [78, 157, 602]]


def test_clouds_are_near_the_measured_ramps_and_correlations():
    time_s = np.arange(6 * 3600.0, 18 * 3600 + 1)
    days = [make("clouds", sites=SITES_M, seed=seed).values(time_s) for seed in (11, 12, 13)]
    found = np.mean([statistics(day, SITES_M) for day in days], axis=0)
    np.testing.assert_allclose(found, MEASURED, rtol=0.2)


def test_the_method_gives_the_measured_correlation_lengths(data):
    sensors, irradiance = (
        np.genfromtxt(data / f"solar/hope_melpitz_{name}.csv", delimiter=",", skip_header=1)
        for name in ("sensors", "1s")
    )
    found = statistics(irradiance[:, 1:], sensors[:, 3:])
    np.testing.assert_allclose(found[2], MEASURED[2], rtol=0.03)


def test_residential_load_has_its_stated_shape_and_spread():
    profile = make("residential", "load", sites=SITES_M)
    night, noon, evening = (profile.values(h * 3600.0 + DAY * np.arange(200)) for h in (4, 12, 20))
    means = [night.mean(), noon.mean(), evening.mean()]
    np.testing.assert_allclose(means, [0.33, 0.5, 0.9], rtol=0.03)
    assert (noon.std(axis=1) / noon.mean(axis=1)).mean() == pytest.approx(0.1, rel=0.1)
    assert abs(np.diff(profile.values(NOON + np.arange(3600.0)), axis=0)).max() < 0.005
