import sys

import numpy as np
import pytest
from analysis_tools import trace

import cosim

xarray = pytest.importorskip("xarray")

KINDS = ["complete", "thinned", "optimum", "areas", "no-inverter", "awkward", "eventful"]
KINDS += ["failed", "empty", "interrupted", "unstarted"]


@pytest.mark.parametrize("engine", ["h5netcdf", "netCDF4"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_series_opens_with_labels_and_the_readers_values(kind, engine):
    pytest.importorskip(engine)
    stored = cosim.load(trace(kind))
    with xarray.open_datatree(stored.path, engine=engine.lower()) as tree:
        tree.load()
        assert tree.attrs["status"] == stored.status
        assert tuple(tree["node"].values) == stored.nodes
        for group in tree.subtree:
            for variable in group.data_vars.values():
                assert set(variable.dims) <= set(variable.coords) and "units" in variable.attrs
        for label in (None, *stored.controllers):
            for name in stored.names(label):
                own = stored.read(name, label)
                folder = f"runs/{label}" if label else "" if "/" in name else "inputs"
                variable = tree[f"{folder}/{name}"]
                rows = len(own.time_s)
                np.testing.assert_array_equal(variable[:rows], own.values)
                np.testing.assert_array_equal(variable[variable.dims[0]][:rows], own.time_s)
                assert variable[rows:].isnull().all()
                if own.columns:
                    assert tuple(map(str, variable[variable.dims[1]].values)) == own.columns


def test_selection_by_label_with_either_way_of_opening():
    stored = cosim.load(trace("areas"))
    expected = stored.read("voltage_pu", "absorb", node="740", start="12:01").values
    for opened in (stored.to_xarray, lambda: xarray.open_datatree(stored.path)):
        with opened() as tree:
            voltage = tree["runs/absorb/voltage_pu"].sel(node="740", time_s=slice(43_260, None))
            np.testing.assert_array_equal(voltage, expected)
            assert tree["runs/areas/diagnostics/power_violation"].dims == ("time_s", "area")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(cosim.InputError, match="xarray extra"):
        cosim.load(trace("complete")).to_xarray()
