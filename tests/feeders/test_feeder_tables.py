import gzip
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from feeder_tools import radial_feeders, read, solve, swept, voltages
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim_plugins.feeders import Ieee37Reader, TablesReader, plain

LINES = "from_bus,to_bus,r_ohm,x_ohm,length_m\nhead,mill,0.5,0.4,900\nmill,farm,0.8,0.3,1200\n"
BUSES = "bus,load_kw,load_kvar,pv_kva\nhead\nmill,300,100,\nfarm,50,,400\n"


@pytest.fixture(scope="module")
def feeder_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def feeder_of(lines=LINES, buses=BUSES, encoding="utf-8", slack_bus="head", **options):
        (folder / "lines.csv").write_bytes(lines.encode(encoding))
        (folder / "buses.csv").write_bytes(buses.encode(encoding))
        options |= {"buses": folder / "buses.csv", "base_kv": 11, "slack_bus": slack_bus}
        return read(TablesReader, folder / "lines.csv", **options)

    return feeder_of


def test_ieee37_matches_an_independent_solution():
    feeder = read(Ieee37Reader, "ieee37")
    at = dict(zip(feeder.nodes.names, voltages(feeder), strict=True))
    assert [at["799"], at["702"], at["740"]] == pytest.approx(
        [1.02, 1.0098899, 0.9979011], abs=1e-7
    )
    assert (len(feeder.nodes), len(feeder.loads), len(feeder.ders)) == (36, 13, 18)
    assert feeder.ders.rating_kva[[2, 14, 15]].tolist() == [300, 350, 350]
    assert feeder.boundaries == ("702",)
    assert voltages(read(Ieee37Reader, "ieee37", slack_pu=1.0))[0] == 1.0


def test_columns_become_loads_inverters_and_capacitors(feeder_of):
    feeder = feeder_of(slack_pu=1.03)
    assert feeder.loads.names == ("mill", "farm") and feeder.loads.q_kvar.tolist() == [100, 0]
    assert feeder.ders.names == ("farm",) and feeder.ders.rating_kva.tolist() == [400]
    assert feeder.terminals.length_m.tolist() == [900, 900, 1200, 1200]
    assert voltages(feeder)[0] == 1.03
    compensated = feeder_of(buses="bus,capacitor_kvar\nhead,150\nmill,0\nfarm,0\n")
    assert solve(compensated)[-1] == pytest.approx(-150)


@given(
    radial_feeders(),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Süd feeder\n\n"]),
    st.sampled_from(["{}", "Bus é{}"]),
    st.randoms(use_true_random=False),
)
def test_any_radial_feeder_however_saved_matches_a_sweep(
    feeder_of, rows, marks, encoding, end, title, name, random
):
    def cell(entry):
        return f"{entry:.4f}".replace(".", marks[1]) if isinstance(entry, float) else entry

    def table(header, body):
        order = random.sample(range(len(header)), len(header))
        lines = [header, *random.sample(body, len(body))]
        return title + "".join(marks[0].join(cell(row[k]) for k in order) + end for row in lines)

    names = [name.format(k) for k in range(len(rows) + 1)]
    lines = [(names[p], names[k], z.real, z.imag) for k, (p, z, _) in enumerate(rows, 1)]
    buses = [(names[k], s.real, s.imag) for k, (_, _, s) in enumerate([(0, 0, 0j), *rows])]
    feeder = feeder_of(
        table(["From_Bus", "to_bus", "R_ohm", "x_ohm"], lines),
        table(["bus", "load_kW", "load_kvar"], buses),
        encoding,
        names[0],
    )
    found = voltages(feeder)[[feeder.nodes.names.index(name) for name in names]]
    assert found == pytest.approx(swept(rows, 11), abs=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.integers(0, len(LINES)), st.integers(0, 4), st.text(',;."#-e 019\nm', max_size=4))
def test_a_damaged_table_is_read_or_refused(feeder_of, at, cut, typed):
    with suppress(cosim.InputError):
        feeder = feeder_of(LINES[:at] + typed + LINES[at + cut :])
        assert np.isfinite(feeder.admittance.data).all() and len(feeder.nodes) == 3


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"lines": LINES.replace("mill,farm", "mill,frm")}, "line 3: bus 'frm' is not in"),
        ({"lines": LINES.replace("0.8,0.3", "0,0")}, "line 3: the line has no impedance"),
        ({"lines": LINES.replace("0.8", "")}, "line 3, column 'r_ohm'"),
        ({"lines": LINES.replace("mill,farm", "mill,mill")}, "line 3: both ends"),
        ({"lines": LINES.replace("length_m", "length_km")}, "If it means 'length_m'"),
        ({"buses": BUSES.replace("load_kw", "load_mw")}, "If it means 'load_kw'"),
        ({"buses": BUSES.replace("300", "#REF!")}, "line 3, column 'load_kw'"),
        ({"buses": BUSES.replace("400", "-400")}, "line 4, column 'pv_kva'.*zero or above"),
        ({"buses": BUSES + "mill,1,1,0\n"}, "line 5: bus 'mill' is listed twice"),
        ({"buses": BUSES + "barn,1,1,0\n"}, "island.*barn"),
        ({"slack_bus": "source"}, "slack_bus 'source' is not in"),
    ],
)
def test_refusals_name_the_place(feeder_of, changed, message):
    with pytest.raises(cosim.InputError, match=message):
        feeder_of(**changed)


def test_other_columns_are_named(feeder_of):
    with pytest.warns(UserWarning, match="not read: owner"):
        feeder_of(buses=BUSES.replace("pv_kva", "pv_kva,owner"))


def test_size_limit(feeder_of, monkeypatch):
    monkeypatch.setattr(plain, "MAX_ROWS", 2)
    with pytest.raises(cosim.InputError, match=r"has 3 rows\. Give it from 1 to 2"):
        feeder_of()


def same(one, other):
    assert one.nodes.names == other.nodes.names and one.ders.names == other.ders.names
    assert voltages(one) == pytest.approx(voltages(other), abs=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changed",
    [
        {"buses": BUSES.replace("head\n", "-,[kW],kVAr,(kVA)\nhead\n")},
        {"buses": BUSES.replace("head\n", ",-,-,-\nhead\n")},
        {"lines": LINES.replace("length_m", "name").replace("900", "a;b").replace("1200", "c\td")},
        {"buses": BUSES.replace("300", "300 kW")},
        {"buses": BUSES.replace("bus,load_kw,load_kvar", "Bus,Load (kW),Load [kvar]")},
        {"buses": "Base kV,11\nSurveyed,21.06.2024\n2024\n" + BUSES},
        {"lines": LINES.replace("m\nhead", "m\n,,Ω,Ohm,m\nhead")},
        {"lines": "Süd\n" + LINES, "encoding": "cp1252"},
    ],
)
def test_titles_and_units_that_agree_change_nothing(feeder_of, changed):
    same(feeder_of(**changed), feeder_of())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (
            {"buses": BUSES.replace("head\n", ",MW,Mvar,MVA\nhead\n")},
            "'load_kw' is said to be in 'MW'",
        ),
        ({"buses": BUSES.replace("400", "0.4 MVA")}, "'pv_kva' is said to be in 'MVA'"),
        ({"buses": "bus,load_kw,unit\nhead\nmill,0.3,MW\nfarm\n"}, "the unit is 'MW'"),
        ({"buses": "bus\tload_kw\nhead\t0\nmill\t1.300\nfarm\t50\n"}, "three decimals or none"),
        ({"buses": "All loads in MW\n" + BUSES}, "a title gives the unit MW"),
        ({"buses": BUSES.replace("300", "-9999")}, "line 3.*code for a missing value"),
        ({"buses": BUSES.replace("300", "30%")}, "line 3.*'30%'"),
        ({"lines": LINES.replace("m\nhead", "m\n,,[ohm/km],,\nhead")}, "ohm/km"),
        ({"lines": LINES.replace("m\nhead", "m\n,,,,km\nhead")}, "'length_m' is said"),
        ({"lines": LINES.replace("m\nhead", "m\n,,mΩ,mΩ,\nhead")}, "'r_ohm' is said"),
        (
            {"lines": LINES + "#12,mill,1,1\n", "buses": BUSES + "#12,5\n"},
            "line 5.*'#12' is skipped",
        ),
    ],
)
def test_nothing_is_rescaled_or_dropped_in_silence(feeder_of, changed, message):
    with pytest.raises((cosim.InputError, UserWarning), match=message):
        feeder_of(**changed)


@pytest.mark.filterwarnings("error")
def test_names_that_begin_like_comments(feeder_of):
    feeder = feeder_of(LINES + "farm,#12,1,1\n#12,#13,1,1\n", BUSES + "#12\n#13,5,1,20\n")
    assert feeder.ders.names == ("farm", "#13")
    numbered = "#,from_bus,to_bus,r_ohm,x_ohm\n1,head,mill,0.5,0.4\n2,mill,farm,0.8,0.3\n"
    with pytest.warns(UserWarning, match="not read: #"):
        same(feeder_of(numbered), feeder_of())


@pytest.mark.parametrize("head", ["MV", "TS", "(grid)", "A", "1-2-10", "'1"])
def test_a_bus_may_be_named_like_a_unit_or_a_date(feeder_of, head):
    lines = f"from_bus,to_bus,r_ohm,x_ohm,built\n{head},2,1,1\n2,3,1,1,1990-01-02\n"
    buses = f"bus,load_kw [kW],surveyed\n{head}\n2,30,2024-06-21\n3,50,2024-06-22\n"
    with pytest.warns(UserWarning, match="not read: (built|surveyed)"):
        assert feeder_of(lines, buses, slack_bus=head).nodes.names == (head, "2", "3")


def test_names_in_a_code_page(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES.replace("mill", "Süd"), "utf-8")
    (tmp_path / "buses.csv").write_text(BUSES.replace("mill", "Süd"), "cp1252")
    options = {"buses": tmp_path / "buses.csv", "base_kv": 11, "slack_bus": "head"}
    with pytest.raises(cosim.InputError, match=r'line 3.*encoding = "cp1252"'):
        read(TablesReader, tmp_path / "lines.csv", **options)
    feeder = read(TablesReader, tmp_path / "lines.csv", encoding="cp1252", **options)
    assert feeder.loads.names == ("Süd", "farm")


def test_columns_like_the_optional_ones_do_not_stop_a_run(feeder_of):
    lines = "from_bus,to_bus,r_ohm,x_ohm,{}\nhead,mill,0.5,0.4,{}\nmill,farm,0.8,0.3,{}\n"
    with pytest.warns(UserWarning, match=r"not read: rating_mva \(if it means rating_a, rename"):
        same(feeder_of(lines.format("rating_mva", 5, 5)), feeder_of())
    with pytest.warns(UserWarning, match="several lines have the name NAYY"):
        same(feeder_of(lines.format("name", "NAYY", "NAYY")), feeder_of())
    same(feeder_of(lines.format("rating_a", "n/a", 200)), feeder_of())


def test_one_workbook_or_packed_files(feeder_of, tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    (lines := tmp_path / "lines.csv.gz").write_bytes(gzip.compress(LINES.encode()))
    (buses := tmp_path / "buses.csv").write_text(BUSES)
    pandas.read_csv(buses).to_parquet(parquet := tmp_path / "buses.parquet")
    with pandas.ExcelWriter(book := tmp_path / "feeder.xlsx") as writer:
        for name, path in (("a", buses), ("b", lines)):
            pandas.read_csv(path).to_excel(writer, sheet_name=name, index=False)
    with zipfile.ZipFile(both := tmp_path / "feeder.zip", "w") as archive:
        archive.writestr("a.csv", BUSES), archive.writestr("b.csv", LINES)
    for source, table in ((lines, parquet), (book, book), (both, both)):
        assert TablesReader.accepts(source)
        same(read(TablesReader, source, buses=table, base_kv=11, slack_bus="head"), feeder_of())
