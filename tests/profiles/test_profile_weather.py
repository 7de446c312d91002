import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.plugin.profile import ProfileContext
from cosim_plugins.profiles import Weather

pvlib = pytest.importorskip("pvlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TMY3 = Path(pvlib.__file__).parent / "data/723170TYA.CSV"


def w_per_m2(path, hours, **options):
    time_s = np.round(3600 * np.array(hours, float), 3)
    context = ProfileContext("solar", time_s[0], time_s[-1], 1, ("a",), ("a",), np.zeros((1, 2)), 1)
    options = Weather.Options(path=path, rated_w_per_m2=2000, **options)
    return 2000 * Weather(options, context).values(time_s)


def cell(path, begins, column, separator=","):
    line = next(line for line in path.read_text().splitlines() if line.startswith(begins))
    return float(line.split(separator)[column])


def test_tmy3_stamps_end_the_hour():
    expected = [cell(TMY3, "06/21/1989,10:00", 4)]
    assert w_per_m2(TMY3, [9.5], day="06-21") == pytest.approx(expected)
    assert w_per_m2(TMY3, [10.5], day="06-21", timezone="US/Eastern") == pytest.approx(expected)


def test_a_typical_year_has_no_seams():
    hours = np.arange(0.5, 366 * 24)
    with pytest.warns(UserWarning, match="first day, 01-01"):
        year = w_per_m2(TMY3, hours)
    in_file = np.loadtxt(TMY3, delimiter=",", skiprows=2, usecols=4)
    np.testing.assert_allclose(year, np.r_[in_file, in_file[:24]])


@pytest.mark.parametrize(
    ("name", "options", "hour", "row", "column"),
    [
        ("midc_20181014.txt", {}, 12, "10/14/2018,12:00", 2),
        ("surfrad-slv16001.dat", {"timezone": "-07:00"}, 12, " 2016   1  1  1 19  0", 8),
        ("test_read_psm4.csv", {"day": "2023-06-21"}, 9.5, "2023,6,21,9,30", 18),
        ("NLD_Amsterdam062400_IWEC.epw", {"day": "01-01"}, 11.5, "1995,1,1,12,", 13),
        (
            "tmy_45.000_8.000_2005_2023.csv",
            {"day": "06-21", "timezone": "Europe/Rome"},
            10.1761,
            "20060621:0800",
            3,
        ),
    ],
)
def test_providers_files(data, name, options, hour, row, column):
    path = data / "weather" / name
    expected = cell(path, row, column, None if name.endswith(".dat") else ",")
    assert expected > 50
    assert w_per_m2(path, [hour], **options) == pytest.approx([expected])


def test_a_file_in_utc_says_so(data):
    with pytest.warns(UserWarning, match="is in UTC"):
        assert w_per_m2(data / "weather/surfrad-slv16001.dat", [12]) == [0]


def midc(folder, *values, header="Global PSP [W/m^2]"):
    rows = [f"10/14/2018,00:0{k},{value}," for k, value in enumerate(values)]
    text = "\r\n".join([f"DATE (MM/DD/YYYY),MST,{header},", *rows, ",,,"])
    (folder / "midc.txt").write_text(text, "utf-8-sig")
    return folder / "midc.txt"


@pytest.mark.parametrize("code", [-7999, -9999.9, 9999, ""])
def test_missing_values_are_gaps(tmp_path, code):
    path, minutes = midc(tmp_path, -7.5, 100, code, 300), np.arange(4) / 60
    with pytest.raises(cosim.InputError, match=r'2018-10-14 00:02: .*max_gap = "120s"'):
        w_per_m2(path, minutes)
    assert w_per_m2(path, minutes, max_gap="2min") == pytest.approx([0, 100, 200, 300])


def test_several_pyranometers_need_a_choice(tmp_path):
    path = midc(tmp_path, "1,2", "1,2", header="Global A [W/m^2],Global B [W/m^2]")
    with pytest.raises(cosim.InputError, match=r"set column.*Global A.*Global B"):
        w_per_m2(path, [0])
    assert w_per_m2(path, [0], column="Global B [W/m^2]") == pytest.approx([2])


def test_pvgis_json(tmp_path):
    rows = [{"time(UTC)": f"20060621:{hour:02}00", "G(h)": 10 * hour} for hour in range(24)]
    content = {
        "inputs": {"location": {"latitude": 45, "longitude": 8, "irradiance_time_offset": 0.25}},
        "outputs": {"months_selected": [], "tmy_hourly": rows},
        "meta": {"inputs": {}, "outputs": {"tmy_hourly": {"variables": {}}}},
    }
    (tmp_path / "tmy.json").write_text(json.dumps(content, indent=1))
    assert w_per_m2(tmp_path / "tmy.json", [12.25], timezone="+01:00") == pytest.approx([110])


def test_epw_with_several_rows_to_the_hour(tmp_path):
    rows = [f"2020,6,1,{1 + k // 2},{30 + k % 2 * 30},?{',0' * 7},{k}{',0' * 21}" for k in range(4)]
    path = tmp_path / "half-hourly.epw"
    path.write_text("\n".join(["LOCATION,Köln,-,-,-,0,51,7,5.5,0", *["-"] * 7, *rows]), "cp1252")
    assert w_per_m2(path, [0.25, 0.75, 1.25, 1.75]) == pytest.approx([0, 1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,ghi\n12:00,1\n", "none of the formats"),
        ("LOCATION,nowhere\n", "like the EPW format"),
        ("DATE (MM/DD/YYYY),MST,Global [W/m^2]\n", "broken.csv"),
        ("DATE (MM/DD/YYYY),MST,Global [W/m^2]\n" + "10/14/2018,00:00,1\n" * 2, "not advance"),
        ("DATE (MM/DD/YYYY),MST,Global [W/m^2]\n10/14/2018,00:00,1\n,,2\n", "broken.csv"),
    ],
)
def test_broken_files_are_refused(tmp_path, text, message):
    (tmp_path / "broken.csv").write_text(text)
    with pytest.raises(cosim.InputError, match=message):
        w_per_m2(tmp_path / "broken.csv", [0])


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(cosim.InputError, match=r"gridcosim\[weather\]"):
        w_per_m2(TMY3, [12])


def test_a_packed_file_and_the_day_that_a_typical_year_lacks(data, tmp_path):
    plain = data / "weather/NLD_Amsterdam062400_IWEC.epw"
    (packed := tmp_path / "year.epw.gz").write_bytes(gzip.compress(plain.read_bytes(), 1))
    assert w_per_m2(packed, [12], day="02-28") == w_per_m2(plain, [12], day="02-28")
    for day in ("02-29", "2024-02-29"):
        with pytest.raises(cosim.InputError, match=r'no 29 February\. Set day = "02-28"'):
            w_per_m2(packed, [12], day=day)
