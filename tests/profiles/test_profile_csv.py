import datetime
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.plugin.profile import ProfileContext
from cosim_plugins.profiles import Csv

pytestmark = pytest.mark.filterwarnings("error")

HOUR = 3600


def sample(path, run, quantity="load", buses=("701",), devices=None, **options):
    """The values at the rows of a run, which is (start, last, step) in seconds."""
    context = ProfileContext(quantity, *run, devices or buses, buses, np.zeros((len(buses), 2)), 1)
    time_s = np.round(np.arange(run[0], run[1] + run[2] / 2, run[2]), 3)
    return Csv(Csv.Options(path=path, **options), context).values(time_s)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "profile.csv"

    def read(text, run=(0, 0, 1), saved_as="utf-8", **options):
        path.write_text(text.replace(" / ", "\n") + "\n", saved_as)
        return sample(path, run, **options).tolist()

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,v / 12:00,1 / 13:00,2", {}),
        ("12:00:00.000,1 / 13:00:00.000,2", {}),
        ("v,time / 1,12:00 PM / 2,1:00 p.m.", {}),
        ("12 PM,1 / 1PM,2", {}),
        ("13:00,2 / 12:00,1", {}),
        (",Title, / ,time,v / ,12:00,1 / ,13:00,2", {}),
        (",2,7 / 2013-09-08 12:00:00+00:00,0,1 / 2013-09-08 13:00:00+00:00,0,2", {"column": 7}),
        ("Datum;Uhrzeit;v / 21.06.2024;12.00.00;1 / 21.06.2024;13.00.00;2", {}),
        ("date time v / 2024-06-21 12:00 1.0 / 2024-06-21 13:00 2.0", {}),
        ("Date,Time,v / 6/21/2024 0:00,12:00,1 / 6/21/2024 0:00,13:00,2", {}),
        (",v / 2024-06-21T12:00:00Z,1 / 2024-06-21T13:00:00Z,2", {}),
        ("2024-06-21 12:00+02:00,1 / 2024-06-21 13:00+02:00,2", {}),
        ("2024-06-21 10:00 UTC,1 / 2024-06-21 11:00 UTC,2", {"timezone": "Europe/Berlin"}),
        ("2024-06-21 13:30-0530,1 / 2024-06-21 14:30-0530,2", {"timezone": "-07:00"}),
        ("Datum;Zeit;Last / 21.06.2024;12:00;1,0 / 21.06.2024;13:00;2,0", {}),
        ("21.6.2024 12.00;1 / 21.6.2024 13.00;2", {}),
        ("1/2/24 12:00,1 / 1/2/24 13:00,2", {}),
        ('"Fri, June 21st, 2024 12:00",1 / "Fri, June 21st, 2024 13:00",2', {}),
        ("21-Jun-24 12:00,1 / 21-Jun-24 13:00,2", {}),
        ("20240621:1200,1 / 20240621:1300,2", {}),
        ("t,v / 202406211200,1 / 202406211300,2", {}),
        ("Year,Month,Day,Hour,Minute,v / 2024,6,21,12,0,1 / 2024,6,21,13,0,2", {}),
        ("date,hour,v / 2024-06-21,12,1 / 2024-06-21,13,2", {}),
        ("1718974800,2 / 1718971200,1", {}),
        ("1718971200000,1 / 1718974800000,2", {}),
        (",time,v / 0,12:00,1 / 1,13:00,2", {}),
        ('"","time","v" / "1",12:00,1 / "2",13:00,2', {}),
        ("# time_s v / 4.32e+04 1.0 / 4.68e+04 2.0", {}),
        ("time_s,v / 43200,1 / 46800,2", {}),
        ("Time (min),v / 720,1 / 780,2", {}),
        ("time,v / 45464.5,1 / 45464.541667,2", {"time_unit": "excel"}),
        ("0,1 / 1,2", {"time_unit": "h", "start": "12:00"}),
        ("a,b,v / 11:00,12:00,1 / 12:00,13:00,2", {"time_column": "b"}),
        ("v / 1 / 2", {"start": "12:00", "step": "1h"}),
        ("time,v / 12:00,100% / 13:00,200%", {}),
        ("time,kW / 12:00,400 / 13:00,800", {"normalize": "peak", "scale": 2}),
        ("Zeit,Süd / 12:00,1 / 13:00,2", {"saved_as": "cp1252", "encoding": "cp1252"}),
    ],
)
def test_ways_of_writing_noon_and_one(read, text, options):
    assert read(text, (12 * HOUR, 13 * HOUR, 1800), **options) == [1, 1.5, 2]


def test_the_last_row_lasts_one_spacing(read):
    text = "00:00,1 / 00:01,2"
    assert read(text, (0, 90, 30), interpolation="hold") == [1, 1, 2, 2]
    with pytest.raises(cosim.InputError, match=r"line 2.*cover 00:00:00 to 00:01:00"):
        read(text, (0, 120, 30))


def test_outside_the_file_there_is_no_set_point(read):
    values = read("time,kW / 00:01,-900 / 00:02,-999", (0, 180, 60), quantity="head_setpoint")
    np.testing.assert_array_equal(values, [np.nan, -900, -999, np.nan])


@given(
    st.lists(st.integers(0, 100), min_size=24, max_size=24), st.sampled_from([2, 3, 4, 1.5, 2.4])
)
def test_a_coarse_step_keeps_the_energy(read, percents, step):
    text = " / ".join(f"{value}%" for value in percents)
    values = read(text, (0, 24 - step, step), start="00:00", step="1s")
    assert sum(values) * step == pytest.approx(sum(percents) / 100)
    if step == 3:
        assert values == pytest.approx(np.reshape(percents, (-1, 3)).mean(axis=1) / 100)


def test_several_days(read):
    text = "2024-12-31 00:00,0 / 2024-12-31 12:00,1 / 2025-01-01,2 / 2025-01-01 12:00,3"
    assert read(text, (12 * HOUR, 36 * HOUR, 12 * HOUR)) == [1, 2, 3]
    assert read(text, (0, 12 * HOUR, 12 * HOUR), day="2025-01-01") == [2, 3]
    for clock in ("00:00,2 / 01:00,3", "24:00,2 / 25:00,3"):
        assert read(f"23:00,1 / {clock}", (23 * HOUR, 25 * HOUR, HOUR)) == [1, 2, 3]


def test_ambiguous_dates(read):
    text, run = "01/02/2024,0 / 02/02/2024,1", (86_400, 86_400, 1)
    with pytest.raises(cosim.InputError, match=r'line 1.*date_order = "dmy" for 2024-02-01 or'):
        read(text, run)
    assert read(text, run, date_order="dmy") == [1]
    assert read(text, run, date_order="mdy") == [1 / 31]
    assert read(f"Date (DD/MM/YYYY),v / {text}", run) == [1]
    assert read("12/02/2024,0 / 13/02/2024,1", run) == [1]


def berlin(day, clocks):
    return " / ".join(f"{day} {clock},{k / 4}" for k, clock in enumerate(clocks.split()))


def test_clocks_that_go_back(read):
    run, rising = (1.5 * HOUR, 4 * HOUR, 1800), [k / 4 for k in range(6)]
    text = berlin("2024-10-27", "01:30 02:00 02:30 02:00 02:30 03:00")
    with pytest.raises(cosim.InputError, match=r"line 4: .* line 3.*timezone"):
        read(text, run)
    assert read(text, run, timezone="Europe/Berlin") == rising
    assert read(text, (3 * HOUR, 3 * HOUR, 1), timezone="Europe/Berlin") == [1.25]
    text = berlin("2024-10-27", "01:30+02 02:00+02 02:30+02 02:00+01 02:30+01 03:00+01")
    assert read(text, run) == rising


def test_clocks_that_go_forward(read):
    text, run = berlin("2024-03-31", "01:00 01:30 03:00 03:30"), (HOUR, 2.5 * HOUR, 1800)
    with pytest.raises(cosim.InputError, match=r"line 3.*timezone"):
        read(text, run)
    assert read(text, run, timezone="Europe/Berlin") == [0, 0.25, 0.5, 0.75]
    with pytest.raises(cosim.InputError, match=r"line 2.*skipped this time"):
        read(berlin("2024-03-31", "01:30 02:00 02:30"), run, timezone="Europe/Berlin")


@pytest.mark.parametrize(("keep", "value"), [("first", 1), ("last", 2), ("mean", 1.5)])
def test_duplicates(read, keep, value):
    for text in ("00:00,0 / 00:01,1 / 00:01,2 / 00:02,0", "00:02,0 / 00:01,1 / 00:01,2 / 00:00,0"):
        with pytest.raises(cosim.InputError, match=r"line [23]: the time repeats.*duplicates"):
            read(text)
        assert read(text, (0, 120, 60), duplicates=keep) == [0, value, 0]


@pytest.mark.parametrize("hole", ["", "00:02, / ", "00:02,NaN / "])
def test_gaps_matter_only_inside_the_run(read, hole):
    text = f"00:00,0 / 00:01,1 / {hole}00:03,2 / 00:04,0"
    with pytest.raises(cosim.InputError, match=r'line 3, column 2: .*max_gap = "120s"'):
        read(text, (0, 240, 60))
    assert read(text, (0, 240, 60), max_gap="2min") == [0, 1, 1.5, 2, 0]
    assert read(text, (0, 240, 60), max_gap="2min", interpolation="hold") == [0, 1, 1, 2, 0]
    assert read(text, (0, 60, 60)) == [0, 1]


def test_an_empty_line_among_untimed_values_is_reported(read):
    with pytest.warns(UserWarning, match="line 3 holds no value"):
        assert read("0 / 1 /  / 2", (0, 2, 1), start="00:00", step="1s") == [0, 1, 2]


TWO = "time,712,701 / 00:00,1,2 / 00:01,1,2"


def test_columns_find_their_devices(read):
    assert read(TWO, buses=("701", "712", "701")) == [[2, 1, 2]]
    assert read(TWO, buses=("a", "b"), column=712) == [1]
    assert read(TWO, buses=("A", "b"), columns={"a": 701, "b": "712"}) == [[2, 1]]
    phases = {"buses": ("5", "5"), "devices": ("5.1", "5.2")}
    assert read(TWO, **phases, columns={"5": "701", "5.2": "712"}) == [[2, 1]]
    untimed = {"start": "00:00", "step": "1s"}
    assert read("712,701 / 1,2 / 1,2", buses=("701", "712"), **untimed) == [[2, 1]]
    assert read("00:00,1,2 / 00:01,1,2", column=3) == [2]


@pytest.mark.parametrize("text", [TWO, "time,712,v / 00:00,ok,2 / 00:01,,2"])
def test_an_unused_column_is_reported(read, text):
    with pytest.warns(UserWarning, match="no device takes '712'"):
        assert read(text) == [2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO, {"buses": ("701", "713")}, "no column for '713'"),
        (TWO, {"columns": {"701": "701", "9": "712"}}, "no device at '9'"),
        (TWO, {"buses": ("701", "9"), "columns": {"701": "701"}}, "no column is given for '9'"),
        (TWO, {"column": "v"}, "no column 'v'"),
        ("t,701,701 / 00:00,1,2", {}, "twice"),
        ("00:00,1,2 / 00:01,1,2", {}, "no header"),
        ("0.5 / 0.6", {}, "Set start and step"),
        ("00:00,1 / 00:01,1", {"step": "1s"}, "step is of no use"),
        ("00:00,1 / 00:01,1", {"timezone": "UTC"}, "timezone is of no use"),
        ("time,v / 0,1 / 1,1", {}, "line 2.*time_unit"),
        ("a,b,v / 00:00,00:01,1 / 00:01,00:02,1", {}, "time_column"),
        ("00:00,1 / 00:01,1 / Total,2", {}, "line 3: 'Total' is not a date or time"),
        ("2024-01-01,1 / 0001-01-01,1", {"timezone": "UTC"}, "line 2: '0001-01-01'"),
        ("00:00,1 / 00:61,1", {}, "line 2: '00:61'"),
        ("2023-02-28,1 / 2023-02-29,1", {}, "line 2: '2023-02-29'"),
        ("13/02/2024,1 / 02/14/2024,1", {}, "line 2.*not a date in the order"),
        ("11:00,1 / 12:00,1 / 1:00,1 / 2:00,1", {}, "line 3.*24-hour clock"),
        ("2024-01-01 00:00Z,1 / 2024-01-01 00:01,1", {}, "line 2: only some rows"),
        (" / ".join(f"0{h}:00-0{2 * h}:00,1" for h in range(5)), {}, "write its start"),
        ("00:00,NaN / 00:01,1", {}, "line 2.*Fill in the values before"),
        ("00:00,0 / 00:01,850", {"quantity": "solar"}, "line 2.*850 is not a share.*0.001"),
        ("00:00,0 / 00:01,12", {}, "line 2.*12 is not a multiple.*normalize"),
        ("time,Load (kW) / 00:00,1 / 00:01,2", {}, "file gives a unit"),
        ("time,P / -,MW / 00:00,1 / 00:01,2", {"quantity": "head_setpoint"}, "1000 for MW"),
        ("00:00,5 / 00:01,-9999", {"normalize": "peak"}, "line 2.*missing value"),
        ("00:00,1", {}, "one time is not a series"),
        ("time,v", {}, "no rows"),
    ],
)
def test_refusals_name_the_place_and_the_mend(read, text, options, message):
    with pytest.raises(cosim.InputError, match=message):
        read(text, **options)


@given(
    first=st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2029, 1, 1)),
    spacing=st.sampled_from([1, 60, 900, 86_400]),
    values=st.lists(st.floats(0, 2), min_size=2, max_size=12),
    date=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%d %b %Y", "%B %d %Y", "%Y%m%d"]),
    clock=st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S+05:30"]),
    between=st.sampled_from([" ", ";"]),
    header=st.booleans(),
    newest_first=st.booleans(),
)
def test_what_is_logged_is_read(
    read, first, spacing, values, date, clock, between, header, newest_first
):
    rows = [
        (first.replace(microsecond=0) + datetime.timedelta(seconds=k * spacing)).strftime(
            f"{date}{between}{clock};{value:.16e}".replace(".", ",", date.count(".") == 0)
        )
        for k, value in enumerate(values)
    ]
    rows = [f"Date{between}Time;load"] * header + rows[:: -1 if newest_first else 1]
    start = first.hour * HOUR + first.minute * 60 + first.second
    run = (start, start + (len(values) - 1) * spacing, spacing)
    assert read(" / ".join(rows), run, date_order="dmy") == values


CELLS = "0 1 0,5 -1 1e400 NaN x 701 time time_s 00:00 00:01 25:00 1pm 2024-01-01 1/2/24 1718971200"


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from(["", *CELLS.split()]), max_size=3), max_size=4),
    st.sampled_from(
        [{}, {"start": "00:00", "step": "1s"}, {"time_unit": "h"}, {"duplicates": "mean"}]
    ),
)
def test_any_table_gives_numbers_or_is_refused(read, rows, options):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert np.isfinite(read(" / ".join(map(";".join, rows)), **options)).all()
    except cosim.InputError as error:
        assert "profile.csv" in str(error)


def test_measured_files(data):
    path, run = data / "solar/cloudy_day_1s.csv", (6 * HOUR, 18 * HOUR, 1)
    raw = np.loadtxt(path)
    values = sample(path, run, "solar", start="06:00", step="1s", normalize="peak")
    np.testing.assert_array_equal(values, raw / raw.max())

    path = data / "load/umass_one_building_raw.csv"
    values = sample(path, (0, 86_340, 60), scale=1)
    np.testing.assert_array_equal(values, np.loadtxt(path, delimiter=",")[::-1, 1])


def test_per_cent_in_the_header_is_no_share(read):
    with pytest.raises(cosim.InputError, match="file gives a unit"):
        read("time,pv (%) / 00:00,1.2 / 00:01,1.5", quantity="solar")


def test_the_header_of_an_unnamed_series_is_pointed_out(read):
    with pytest.warns(UserWarning, match="unnamed Series"):
        assert read("0 / 0.5 / 0.6", start="00:00", step="1s") == [0]


def test_prices_are_held_and_may_be_negative(read):
    text, run = "time,{} / 00:00,-1.5 / 01:00,0.5", (0, 5400, 1800)
    assert read(text.format("EUR/kWh"), run, quantity="price") == [-1.5, -1.5, 0.5, 0.5]
    for unit in ("EUR/MWh", "ct/kWh"):
        with pytest.raises(cosim.InputError, match=r"0\.001 for prices per MWh"):
            read(text.format(unit), run, quantity="price")


def test_the_voltage_at_the_head(read):
    assert read("time,V (pu) / 00:00,1 / 00:01,1.04", (30, 30, 1), quantity="slack") == [1.02]
    with pytest.raises(cosim.InputError, match="nominal voltage"):
        read("time,U (kV) / 00:00,0.4 / 00:01,0.41", quantity="slack")
