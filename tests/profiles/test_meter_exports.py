"""Files in the shapes that portals, loggers and historians export. The contents are invented."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import subprocess
import sys
import tomllib
import warnings
import zipfile
import zoneinfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_profile_csv import sample

import cosim
from cosim_plugins.profiles import csv_reading, remembered
from cosim_plugins.tabular import files
from cosim_plugins.tabular.zone_names import ABBREVIATIONS

pytestmark = pytest.mark.filterwarnings("error")

HOUR = 3600
NOON = (12 * HOUR, 12.5 * HOUR, 900)
CLEAN = [0.5, 0.75, 1.0]
TWO_BUSES = {"buses": ("701", "712")}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "export.csv"

    def read(content, run=NOON, **options):
        path.write_bytes(content if isinstance(content, bytes) else lines(content).encode())
        return sample(path, run, **options)

    return read


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def rows(form, values=CLEAN, first="2024-06-21 12:00", minutes=15):
    """A row for each value `v`, whose interval runs from `t` to `u`."""
    step = datetime.timedelta(minutes=minutes)
    times = [datetime.datetime.fromisoformat(first) + k * step for k in range(len(values))]
    return " / ".join(
        form.format(t=t, u=t + step, v=v, de=str(v).replace(".", ","), k=k + 1)
        for k, (t, v) in enumerate(zip(times, values, strict=True))
    )


def follow(read, content, *keys, **options):
    """The result of doing what the messages say: from each, take its advice on the next key."""
    for key in keys:
        with pytest.raises((cosim.InputError, UserWarning)) as caught:
            read(content, **options)
        for part in key.split():
            advice = re.search(
                rf'\b{part} = ("[^"]*"|\[.*?\]|\{{.*?\}}|[\d.e-]*\d)', str(caught.value)
            )
            assert advice, caught.value
            options |= tomllib.loads(advice[0])
    return read(content, **options)


PLAIN = "time,pv / " + rows("{t},{v}")
BERLIN = {"timezone": "Europe/Berlin"}
AT_TEN = {"first": "2024-06-21 10:00"}

READ_AS_IT_IS = {
    "account in a title": (
        "Name,A / Account Number,1234567890 / Service,Service 1 /  / "
        "TYPE,DATE,START TIME,END TIME,USAGE,COST,NOTES / "
        + rows("Electric usage,{t:%F},{t:%R},{u:%R},{v},$0.05,"),
        {"column": "USAGE"},
    ),
    "dates and numbers in titles": (
        "2024 report,7 / 21.06.2024 08:00,exported / From,2024-06-21 / Rated (kW),5.5 / " + PLAIN,
        {},
    ),
    "more titles than rows": ("".join(f"Key {k},{k}.5,x / " for k in range(12)) + PLAIN, {}),
    "a revision date": (
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USE / "
        + rows("'1044372000,{t:%m/%d/%Y},06/22/2024 07:40:29, {t:%R}, {u:%R},{v}"),
        {"column": "USE"},
    ),
    "a logger's four header rows": (
        '"TOA5","roof","CR1000","4271","Std.22" / "TIMESTAMP","RECORD","Sun","T" / '
        '"TS","RN","","Deg C" / "","","Avg","Smp" / ' + rows('"{t}",{k},{v},"NAN"'),
        {"column": "Sun"},
    ),
    "an inverter's six": (
        "sep=; / Version CSV1|Tool SE|Precision 3 /  / ;SN: 21;SN: 21 / ;SB 4000;SB 4000 / "
        ";21000;21000 / ;Yield;Power / ;Counter;Analog / dd.MM.yyyy HH:mm;kWh;kW / "
        + rows("{t:%d.%m.%Y %R};100,5;{de}"),
        {"column": "Power", "scale": 1},
    ),
    "any units": ("Time,pv / local,suns / " + rows("{t},{v}"), {}),
    "no units": ("time,701,712 / ,-,- / " + rows("{t},{v},0"), {"column": "701"}),
    "the time's unit below it": ("time,pv / min,- / 720,0.5 / 735,0.75 / 750,1", {}),
    "numbered rows": ("#,time,pv / " + rows("{k},{t},{v}"), {}),
    "a header after comments": ("# roof, south / # time,pv / " + rows("{t},{v}"), {"column": "pv"}),
    "from and to": ("Datum von;Datum bis;P / " + rows("{t:%d.%m.%Y %R};{u:%d.%m.%Y %R};{de}"), {}),
    "an interval in a cell": (
        "MTU (CET/CEST),p / " + rows("{t:%d.%m.%Y %R} - {u:%d.%m.%Y %R},{v}"),
        {},
    ),
    "an interval of clocks": ("date,time,p / " + rows("{t:%F},{t:%R}-{u:%R},{v}"), {}),
    "ends by the header": ("Read Date and End Time,p / " + rows("{u:%d-%m-%Y %R},{v}"), {}),
    "ends by the option": ("time,p / " + rows("{u},{v}"), {"stamps": "end", "day": "2024-06-21"}),
    "UTC in the header": ("Time (UTC),pv / " + rows("{t},{v}", **AT_TEN), BERLIN),
    "UTC in a name": ("utc_timestamp,pv / " + rows("{t},{v}", **AT_TEN), BERLIN),
    "UTC below the header": ("time,pv / UTC,- / " + rows("{t},{v}", **AT_TEN), BERLIN),
    "UTC in a title": ("Time zone: UTC / time,pv / " + rows("{t},{v}", **AT_TEN), BERLIN),
    "UTC in a comment": ("# All times are in UTC / time,pv / " + rows("{t},{v}", **AT_TEN), BERLIN),
    "UTC in a column": ("time,tz,pv / " + rows("{t},UTC,{v}", **AT_TEN), BERLIN),
    "UTC by the option": ("t,pv / " + rows("{t},{v}", **AT_TEN), BERLIN | {"file_timezone": "UTC"}),
    "an export's own time": ("Exported 2024-06-22 10:00 UTC / " + PLAIN, BERLIN),
    "an offset in the header": (
        '"Date Time, GMT-07:00",pv / ' + rows("{t},{v}", first="2024-06-21 03:00"),
        BERLIN,
    ),
    "a region in the header": (
        "Time (America/New_York),pv / " + rows("{t},{v}", first="2024-06-21 06:00"),
        BERLIN,
    ),
    "CST in Chicago": (
        rows("{t} CST,{v}", first="2024-01-21 12:00"),
        {"timezone": "America/Chicago"},
    ),
    "nanoseconds": (
        " / ".join(f"{1718971200 + 900 * k}000000000,{v}" for k, v in enumerate(CLEAN)).join(
            ["time,p / ", ""]
        ),
        {},
    ),
    "thousands": (
        "Zeit\tP / " + rows("{t:%d.%m.%Y %R}\t{v}", [600, 900, "1.200"]),
        {"normalize": "peak"},
    ),
    "a unit in every cell": ("time,p / " + rows("{t},{v} kW"), {"quantity": "head_setpoint"}),
    "per cent twice": ("time,pv (%) / " + rows("{t},{v}%", [50, 75, 100]), {}),
    "two exports joined": (
        PLAIN.replace("0.5 / ", "0.5 / time,pv / ") + " / (3 rows affected)",
        {},
    ),
    "no order": (
        "time,p / 2024-06-21T12:15Z,0.75 / 2024-06-21T12:30Z,1 / 2024-06-21T12:00Z,0.5",
        {},
    ),
    "a code outside the run": (f"{PLAIN} / 2024-06-21 12:45,1 / 2024-06-21 13:00,-999", {}),
    "a register": (
        "time,kWh / " + rows("{t},{v}", [8, 8.125, 8.3125, 8.5625]),
        {"energy": "cumulative", "scale": 1},
    ),
    "a row for each day": (
        "Meter,Date,"
        + ",".join(f"{k // 4 % 24}:{k % 4 * 15:02}" for k in range(1, 97))
        + " / A,21/06/2024,"
        + ",".join(map(str, [0] * 48 + CLEAN + [0] * 45)),
        {"column": "value"},
    ),
    "numbered periods": (
        "Date,Period,p / " + rows("{t:%F},{k},{v}", [0] * 48 + CLEAN + [0] * 45, "2024-06-21"),
        {},
    ),
    "Western Windows": (lines("Süd 20 °C / Zeit;Süd / " + rows("{t};{de}")).encode("cp1252"), {}),
    "a name that fits it": (
        lines("t;Süd;Ö / " + rows("{t};{de};0")).encode("cp1252"),
        {"column": "Süd"},
    ),
    "a zone for each column": (
        "# time in UTC, local_time in Europe/Berlin / time,local_time,p / "
        + rows("{t:%F} 10:{t:%M},{t},{v}"),
        BERLIN | {"time_column": "time"},
    ),
    "a table of titles": (
        "latitude,longitude,timezone / 52.52,13.42,GMT /  / time,p / " + rows("{t},{v}", **AT_TEN),
        BERLIN,
    ),
    "each row in one cell": ('"time,p" / ' + rows('"{t},{v}"'), {}),
    "a date written once": ("Date,Time,p / 2024-06-21,12:00,0.5 / ,12:15,0.75 / ,12:30,1", {}),
    "clocks without a colon": (
        "date,time,p / " + rows("{t:%F},{t:%H%M},{v}"),
        {"time_unit": "hhmm"},
    ),
    "spaces and decimal commas": ("time p / " + rows("{t:%R} {de}"), {}),
    "words below counted times": ("time_s,p / wall,suns / 43200,0.5 / 44100,0.75 / 45000,1", {}),
    "tariffs in turn": (
        "time,p,tariff_name / " + rows("{t},{v}", ["0.5,a", "0.75,b", "1,a", "1,b"]),
        {"column": "p"},
    ),
    "accounting": (
        "time,kW / " + rows("{t},{v}", ["(0.5)", "0.75-", "-1"]),
        {"scale": -1},
    ),
    "gzip": (gzip.compress(lines(PLAIN).encode("utf-16")), {}),
    "bzip2": (bz2.compress(lines(PLAIN).encode()), {}),
    "xz": (lzma.compress(lines(PLAIN).encode()), {}),
}


@pytest.mark.parametrize("kind", READ_AS_IT_IS)
def test_ordinary_files_are_read(read, kind):
    content, options = READ_AS_IT_IS[kind]
    assert read(content, **options).tolist() == CLEAN


@pytest.mark.parametrize(
    "stamp",
    [
        *(f"2024-06-21 {{t:%T}} {zone}" for zone in ("CST", "BST", "MESZ", "AEST", "IST", "(CET)")),
        *(f"{date} {{t:%R}}" for date in ("21. Juni 2024", "ven. 21 juin 2024", "2024年6月21日")),
        "Fr., 21. Mär. 2024 {t:%R} Uhr",
        "21 de junio de 2024 {t:%Hh%M}",
        '="{t:%R}"',
        "21JUN2024:{t:%T}",
        "2024-06-21_{t:%H-%M-%S}",
        "Fri Jun 21 2024 {t:%T} GMT+0200 (Central European Summer Time)",
        "Fri Jun 21 {t:%T} EDT 2024",
        "2024-06-21T{t:%T}+02:00[Europe/Berlin]",
        "2024-06-21 {t:%T}.0000000",
        "2024-06-21 {t:%T} +0000 UTC",
    ],
)
def test_forms_of_stamps(read, stamp):
    assert read("time;pv / " + rows(stamp + ";{v}")).tolist() == CLEAN


def test_the_part_of_a_stamp_that_is_not_understood_is_named(read):
    with pytest.raises(cosim.InputError, match=r"line 2.*'XYT' is no known"):
        read("time,pv / " + rows("{t} XYT,{v}"))


@pytest.mark.parametrize(
    "name",
    [
        "America/Chicago",
        "America/St_Johns",
        "America/Halifax",
        "America/Anchorage",
        "Asia/Kolkata",
        "Asia/Shanghai",
        "Asia/Jerusalem",
        "Asia/Tokyo",
        "Europe/Dublin",
        "Europe/London",
        "Europe/Lisbon",
        "Europe/Athens",
        "Australia/Adelaide",
        "Australia/Sydney",
        "Pacific/Auckland",
        "Africa/Johannesburg",
    ],
)
def test_abbreviations_agree_with_the_zone_database(name):
    for month in (1, 7):
        time = datetime.datetime(2024, month, 1, tzinfo=zoneinfo.ZoneInfo(name))
        assert 1000 * time.utcoffset().total_seconds() in ABBREVIATIONS[time.tzname().lower()]


KW = {"quantity": "head_setpoint"}
NOMINAL = {"quantity": "load", "normalize": "nominal"}
PRICE = {"quantity": "price"}
IN_MW = [0.0005, 0.00075, 0.001]
LONG = "time,meter,value / " + rows("{t},A,{v} / {t},B,2")

ASKED = {
    "MW in the header": ("time,P (MW) / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW run together": ("time,powerMW / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW in words": ("time,megawatts / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW against kW": ("time,p_kw / ,MW / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW in a title": ("All values in MW / time,P / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW in a comment": ("# unit: MW / time,P / " + rows("{t},{v}", IN_MW), KW, "scale"),
    "MW in a note": ("time,P / " + rows("{t},{v}", IN_MW) + " / All values in MW", KW, "scale"),
    "MW in a tag": (
        "Tag,Time,Value / " + rows("F1.MW,{t},{v} / F1.KV,{t},11", IN_MW),
        KW,
        "where",
        "scale",
    ),
    "MW in the cells": ("time,P / " + rows("{t},{v} MW", IN_MW), KW, "scale"),
    "MW in a column": ("time,P,unit / " + rows("{t},{v},MW", IN_MW), KW, "scale"),
    "W in a table of titles": (
        "PRM;Debut;Unite / 3000;21/06/2024;W / Horodate;Valeur / "
        + rows("{t};{v}", [0.5e3, 750, 1000]),
        KW,
        "scale",
    ),
    "per cent": ("time,pv [%] / " + rows("{t},{v}", [50, 75, 100]), {}, "scale"),
    "per MWh": ("time,EUR/MWh / " + rows("{t},{v}", [500, 750, 1000]), PRICE, "scale"),
    "cents": ("time,ct/kWh / " + rows("{t},{v}", [50, 75, 100]), PRICE, "scale"),
    "kWh": ("time,kWh / " + rows("{t},{v}", [0.125, 0.1875, 0.25]), KW, "energy"),
    "Wh": ("end,Wh / " + rows("{u},{v}", [125, 187.5, 250]), KW, "energy", "scale"),
    "a code below the peak": (
        "time,P / " + rows("{t},{v}", [700, -999, 1400]),
        {"normalize": "peak"},
        "missing",
        "max_gap",
    ),
    "a code in a set-point": (
        "time,P / " + rows("{t},{v}", [0.5, -9999, 1]),
        KW,
        "missing",
        "max_gap",
    ),
    "a positive code": (
        "time,P / " + rows("{t},{v}", [700, 65535, 1400]),
        {"normalize": "peak"},
        "missing",
        "max_gap",
    ),
    "an overflow": (
        "time,P / " + rows("{t},{v}", [0.5, "3.4028235E+38", 1]),
        KW,
        "missing",
        "max_gap",
    ),
    "a historian's word": (
        "time,P / " + rows("{t},{v}", [0.5, "I/O Timeout", 1]),
        {},
        "missing",
        "max_gap",
    ),
    "a bad flag": (
        "time,P,Quality / " + rows("{t},{v}", ["0.5,Good", "0,Bad", "1,Good", "1,Good", "1,Good"]),
        {"column": "P"},
        "where",
        "max_gap",
    ),
    "three decimals": (
        "time;P / " + rows("{t};{v}", ["1,000", "1,500", "2,000"]),
        {"scale": 0.5},
        "decimal",
    ),
    "CST abroad": (rows("{t} CST,{v}", first="2024-06-21 04:00"), BERLIN, "file_timezone"),
    "CET in summer": (
        "Time (CET),p / " + rows("{t},{v}", first="2024-06-21 11:00"),
        BERLIN,
        "file_timezone",
    ),
    "day and month": (
        "time,p / " + rows("{t:%d/%m/%Y %R},{v}", first="2024-06-05 12:00"),
        {"day": "2024-06-05"},
        "date_order",
    ),
    "two clocks": ("a,b,p / " + rows("{t},{u},{v}"), {}, "time_column"),
    "a first stamp that is late": ("time,p / " + rows("{u},{v}"), {}, "stamps"),
    "repeats": (
        f"{PLAIN} / {rows('{t},{v}')}".replace("2024-06-21 12:30:00", "2024-06-21 12:30"),
        BERLIN,
        "duplicates",
    ),
    "meters of no bus": (LONG, {}, "where"),
    "meters, and a merge": (LONG, {"duplicates": "last"}, "where"),
    "import and export": (
        "Read Value,Read Type,End Time / " + rows("{v},Import (kW),{u} / 0,Export (kW),{u}"),
        KW,
        "where",
    ),
    "another code page": (
        lines("t;Юг;Север / " + rows("{t};{de};0")).encode("cp1251"),
        {"column": "Юг", "encoding": "cp1251"},
    ),
}


@pytest.mark.parametrize("kind", ASKED)
def test_the_mend_that_a_message_offers_works(read, kind):
    content, options, *keys = ASKED[kind]
    assert follow(read, content, *keys, **options) == pytest.approx(CLEAN)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,P / " + rows("{t},{v}", ["980 W", "1.02 kW", "1 kW"]), KW, "one unit"),
        ("time,P,unit / " + rows("{t},{v}", ["980,W", "1.2,kW", "1,kW"]), KW, "one unit"),
        ("time,701,712 / ,kW,W / " + rows("{t},1,1"), TWO_BUSES | {"scale": 1}, "one unit"),
        ("time,P / noon,0.25 / " + rows("{t},{v}"), {}, "line 2: 'noon'"),
        ("time,P / n/a,3 / " + rows("{t},{v}"), {}, "line 2: 'n/a'"),
        ("time,P (0.1 kW) / " + rows("{t},{v}"), KW, r"unit \(0.1 kw\)"),
        ("time,P / " + rows("{t},{v}", [4000, 9999, 4500]), KW, "code for a missing value"),
        ("time,Current L1 (A) / " + rows("{t},{v}"), NOMINAL, r"unit \(a\)"),
        ("time,Voltage [V] / " + rows("{t},{v}"), NOMINAL, r"unit \(v\)"),
        ("time,Q (kvar) / " + rows("{t},{v}"), NOMINAL, "kvar is for"),
        ("time,kvarh / " + rows("{t},{v}"), NOMINAL | {"energy": "interval"}, "kvar is for"),
        ("time,P / ,0.25 / " + rows("{t},{v}"), {}, "line 2: ''"),
        (PLAIN + " / ########,0.5", {}, "line 5: '########'"),
        ("time\tP / " + rows("{t}\t{v}", [980, 1.021, 1.013]), {"scale": 1}, "three decimals"),
        ("time,p / 05/06/2024 12:00,1 / 06/06/2024 12:00,1", {}, "'05/06/2024' is ambiguous"),
        ("time,kW / " + rows("{t},{v}"), {"energy": "interval"}, "no energy"),
        ("time,bus,p / " + rows("{t},701,1 / {t},799,1"), TWO_BUSES, "no rows for '712'"),
        (LONG, {"where": {"meter": "C"}}, "Choose from 'A', 'B'"),
        (PLAIN, {"column": "pv", "columns": {"701": "pv"}}, "exclude each other"),
        (gzip.compress(lines(PLAIN).encode(), mtime=0)[:-12], {}, "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"Save it as \.xlsx"),
        (b"PAR1\0\0", {}, "Parquet file that cannot be read"),
        (lines("t;Юг / " + rows("{t};1")).encode("cp1251"), {"column": "Юг"}, "set encoding"),
    ],
)
def test_what_is_in_doubt_is_refused(read, content, options, message):
    with pytest.raises(cosim.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("title", "options", "message"),
    [
        ("Head power, MW", KW, "a title mentions MW"),
        ("Time zone: (UTC+01:00) Amsterdam, Berlin", BERLIN, "file_timezone"),
    ],
)
def test_a_loose_title_is_pointed_out(read, title, options, message):
    with pytest.warns(UserWarning, match=message):
        assert read(f"{title} / {PLAIN}", **options).tolist() == CLEAN


def test_a_true_value_that_is_also_a_code(read):
    assert read("t,kW / " + rows("{t},{v}", [-900, -999, -1100]), **KW)[1] == -999
    assert read("t,kW / " + rows("{t},{v}", [10, -999, 20]), missing=[], **KW)[1] == -999


def test_hours_that_end(read):
    text = "Date,Hour Ending,p / " + rows("{t:%F},{k},{v}", np.arange(24) / 8, "2024-06-21", 60)
    assert read(text, (0, 23 * HOUR, HOUR)).tolist() == (np.arange(24) / 8).tolist()
    with pytest.warns(UserWarning, match='stamps = "end"'):
        read(text.replace(" Ending", ""), (HOUR, HOUR, 1))


def test_energy_is_kept_when_intervals_change_their_length(read):
    hours = rows("{t},{v}", [1, 1, 1, 1], "2024-06-21 08:00", 60)
    text = f"time,kWh / {hours} / " + rows("{t},{v}", [0.5] * 8)
    values = read(text, (8 * HOUR, 13.75 * HOUR, 900), energy="interval", max_gap="1h", **KW)
    assert values.tolist() == [1] * 16 + [2] * 8


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,meter_id,value / " + rows("{t},712,2 / {t},701,{v}"), {}),
        ("time,meter_id,value / " + rows("{t},712,2 / {t},701,{v}"), {"duplicates": "first"}),
        (
            "x,time,p,q / " + rows("701,{t},{v},0.1") + " / " + rows("712,{t},2,0.1"),
            {"column": "p"},
        ),
        ("bus,time,p / " + rows("701,{t:%R},{v}") + " / " + rows("712,{t:%R},2"), {}),
        (LONG, {"columns": {"701": "A", "712": "B"}}),
        (
            "Tag,Time,Value / "
            + rows("a,{t},{v} / b,{t:%F} 11:{k}7,2 / c,{t},ON")
            + " / b,2024-06-21 13:00,2",
            {"columns": {"701": "a", "712": "b"}, "max_gap": "2h"},
        ),
        (
            "time,bus,kind,p / " + rows("{t},701,P,{v} / {t},701,Q,0 / {t},712,P,2 / {t},712,Q,0"),
            {"where": {"kind": "P"}},
        ),
    ],
)
def test_long_form(read, text, options):
    assert read(text, **TWO_BUSES, **options).tolist() == [[value, 2] for value in CLEAN]


def test_a_revised_row_and_a_replaced_meter_are_one_series(read):
    revised = "time,p,flag / " + rows("{t},{v},A") + " / 2024-06-21 12:30,2,E"
    assert read(revised, column="p", duplicates="first").tolist() == CLEAN
    replaced = "time,p,meter / " + rows("{t},{v}", ["0.5,A", "0.75,A", "1,B", "1,B"])
    assert read(replaced, column="p").tolist() == CLEAN


def test_kilowatts_reach_their_loads(run, folder):
    (folder / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\nhead,a,0.5,0.4\na,b,0.8,0.3\n")
    (folder / "buses.csv").write_text("bus,load_kw,pv_kva\nhead\na,300,\nb,4,100\n")
    text = "end,meter,Wh / " + rows("{u},b,{v} / {u},a,5000", [250, 500])
    (folder / "meters.csv").write_text(lines(text))
    load = {"plugin": "csv", "path": "meters.csv", "energy": "interval", "normalize": "nominal"}
    scenario = {
        "feeder": {"source": "lines.csv", "buses": "buses.csv", "base_kv": 11, "slack_bus": "head"},
        "time": {"start": "12:00", "step": "15min"},
        "controllers": {"none": {"plugin": "none"}},
        "profiles": {"load": load | {"scale": 0.001}},
    }
    with warnings.catch_warnings(action="ignore"):
        trace = run(scenario=scenario, duration="30min", jobs=1)
    assert np.array(trace.read("load_p_kw")) == pytest.approx(np.array([[20, 1], [20, 2]]))


@settings(max_examples=60)
@given(
    night=st.sampled_from(["2024-03-30T23:00Z", "2024-10-26T22:00Z"]),
    minutes=st.sampled_from([15, 30, 60]),
    stamp=st.sampled_from(["start", "end", "end by the old clock"]),
    order=st.sampled_from(["oldest", "newest", "sorted"]),
    long=st.booleans(),
)
def test_local_stamps_across_a_change_of_the_clocks(read, night, minutes, stamp, order, long):
    step, berlin = datetime.timedelta(minutes=minutes), zoneinfo.ZoneInfo("Europe/Berlin")
    values, table = np.arange(6 * 60 // minutes) / 16, []
    for k, value in enumerate(values):
        start = datetime.datetime.fromisoformat(night) + k * step
        local = (start + step * (stamp == "end")).astimezone(berlin).replace(tzinfo=None)
        local += step * stamp.endswith("clock")
        table += [(local, bus, value) for bus in ("701", "712")[: 1 + long]]
    table = {"oldest": table, "newest": table[::-1], "sorted": sorted(table)}[order]
    text = "time;bus;p / " + " / ".join(f"{t:%d.%m.%Y %R};{bus};{v}" for t, bus, v in table)
    run = (0, 6 * HOUR - 60 * minutes, 60 * minutes)
    found = read(text, run, stamps=stamp.split()[0], column="p", **BERLIN, **TWO_BUSES)
    assert (values == found.T).all()


def test_the_mends_for_a_time_that_was_skipped(read):
    spring, run = {"first": "2024-03-31 01:30"}, (1.5 * HOUR, 2 * HOUR, 900)
    ending = "time,p / " + rows("2024-03-31 {v}", ["01:45,0.5", "02:00,0.75", "03:15,1"])
    assert follow(read, ending, "stamps", run=run, **BERLIN).tolist() == CLEAN
    fixed = "time,p / " + rows("{t},{v}", [*CLEAN, 1], **spring)
    assert follow(read, fixed, "file_timezone", run=run, **BERLIN).tolist() == CLEAN
    empty = "time,p / " + rows("{t},{v}", [0.5, 0.75, "", "", "", "", 1], **spring)
    assert read(empty, run, **BERLIN).tolist() == CLEAN


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_zip(read, monkeypatch):
    beside = {"README.txt": "Hello", "__MACOSX/._a.csv": "\0", "a.pdf": ""}
    assert read(zipped(**{"data/a.csv": lines(PLAIN)}, **beside)).tolist() == CLEAN
    assert follow(read, zipped(**{"a.csv": lines(PLAIN), "b.csv": ""}), "sheet").tolist() == CLEAN
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(cosim.InputError, match="limit"):
        read(zipped(a="0\n" * 1000))


def test_workbooks(read):
    times = [datetime.datetime(2024, 6, 21, 12, 15 * k) for k in range(3)]
    drifted = [time - datetime.timedelta(milliseconds=3) for time in times]
    stamped = [
        ["Site 7", 2024],
        [],
        [None, "time", 701],
        *zip([None] * 3, drifted, CLEAN, strict=True),
    ]
    assert read(workbook(a=stamped)).tolist() == CLEAN
    apart = [[t.date(), t.time(), v + 1.125] for t, v in zip(times, CLEAN, strict=True)]
    assert (read(workbook(a=apart)) - 1.125).tolist() == CLEAN
    assert follow(read, workbook(a=stamped, b=apart), "sheet").tolist() == CLEAN
    assert read(zipped(**{"a.xlsx": workbook(a=apart, b=stamped)}), sheet="b").tolist() == CLEAN
    with pytest.raises(cosim.InputError, match=r"row 4.*stored as text"):
        read(workbook(a=[*apart, ["2024-06-21", "12:45", "1,250"]]))


def test_formulas_give_their_stored_results(read):
    saved = workbook(a=[["time", "p"], ["12:00", 0.5], ["12:15", "=3/4"], ["12:30", 1]])
    with pytest.raises(cosim.InputError, match="B3: the formula was never calculated"):
        read(saved)
    archive = zipfile.ZipFile(io.BytesIO(saved))
    parts = {
        n: re.sub(rb"<v ?/>|<v></v>", b"<v>0.75</v>", archive.read(n)) for n in archive.namelist()
    }
    assert read(zipped(**parts)).tolist() == CLEAN


@pytest.mark.parametrize("index", ["naive", "zoned", "elapsed"])
def test_parquet(read, index):
    pytest.importorskip("pyarrow")
    pandas = pytest.importorskip("pandas")
    times = pandas.date_range("2024-06-21 12:00", periods=3, freq="15min")
    times = {
        "naive": times,
        "zoned": times.tz_localize("Europe/Berlin"),
        "elapsed": (times - times.normalize()).rename("time"),
    }[index]
    frame = pandas.DataFrame({"712": np.float32(1.1), "701": CLEAN}, times)
    assert read(frame.to_parquet(), **TWO_BUSES).tolist() == [[value, 1.1] for value in CLEAN]


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(cosim.InputError, match=r"gridcosim\[tables\]"):
        read(b"PAR1\0")


def test_table_libraries_are_imported_only_when_needed():
    script = "import sys, cosim_plugins.profiles, cosim_plugins.feeders; print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"babel", "openpyxl", "pyarrow", "pandas"} & set(out.stdout.split())


def test_a_file_is_parsed_once_until_it_changes(read, monkeypatch):
    calls, parse = [], csv_reading.read_table
    monkeypatch.setattr(
        csv_reading, "read_table", lambda *a, **k: calls.append(a) or parse(*a, **k)
    )
    text = "time,701,other / " + rows("{t},{v},0.125")
    for _ in range(2):
        with pytest.warns(UserWarning, match="no device takes 'other'"):
            assert read(text).tolist() == CLEAN
    assert len(calls) == 1
    for scale in range(1, 12):
        assert read(text.replace("0.5", "0.4"), column=701, scale=scale)[0] == 0.4 * scale
    assert len(remembered._kept) == remembered.MOST_KEPT


@settings(max_examples=150)
@given(
    watts=st.lists(st.integers(0, 2500) | st.integers(0, 3_000_000), min_size=2, max_size=6),
    decimals=st.sampled_from([0, 1, 3]),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    separator=st.sampled_from(",;\t|"),
    stamp=st.sampled_from(
        ["%F %T", "%d.%m.%Y %R", "%m/%d/%Y %I:%M %p", "%FT%TZ", "%R", "%d %b %y %R"]
    ),
    titles=st.lists(
        st.sampled_from(["Süd", "Meter|4711", "2024|7", "From|21.06.2024", "# a|b", ""])
    ),
    units=st.sampled_from([None, "|W", "hh:mm|[W]", "-|-", "local|active"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850"]),
    pack=st.sampled_from([bytes, gzip.compress, lambda data: zipped(a=data)]),
    newest_first=st.booleans(),
)
def test_any_dialect_is_read_back_equal_or_questioned(
    read, watts, decimals, marks, separator, stamp, titles, units, encoding, pack, newest_first
):
    def number(value):
        grouped = f"{value:_.{decimals}f}".replace(".", marks[0]).replace("_", marks[1:])
        return f'"{grouped}"' if separator in grouped else grouped

    # Nothing in a column of nothing but 1.234 says that the points group thousands.
    watts = [*watts, 120] if marks == ",." and not decimals else watts
    body = rows(f"{{t:{stamp}}}|{{v}}", list(map(number, watts))).split(" / ")
    table = [*titles, "time|P", *filter(None, [units]), *body[:: -1 if newest_first else 1]]
    content = pack("\r\n".join(table).replace("|", separator).encode(encoding))
    options = {
        "run": (12 * HOUR, 12 * HOUR + 900 * (len(watts) - 1), 900),
        "scale": 1,
        "missing": [],
    }
    try:
        values = read(content, **options)
    except (cosim.InputError, UserWarning) as doubt:
        assert "three decimals or none" in str(doubt)
        values = read(content, decimal=marks[0], **options)
    assert values.tolist() == watts
