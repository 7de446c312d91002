import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim_plugins.devices.visits import read_visits
from cosim_plugins.tabular import delimited, files
from cosim_plugins.tabular.delimited import read_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "bus,kw\na,0.5\nb,1200.25\n",
        "bus,kw\r\na,0.5\r\nb,1200.25",
        "bus,kw\r\r\na,0.5\r\r\nb,1200.25\r\r\n",
        "bus;kw\na;0,5\nb;1.200,25\n",
        "bus;kw\na;0,5\nb;1\u202f200,25\n",
        "sep=;\nbus;kw\na;0.5\nb;1200.25\n",
        'bus,kw\na,"0,5"\nb,"1200,25"\n',
        '"bus", "kw"\n"a", "0.5"\n"b", "1,200.25"\n',
        "bus\tkw\t\na\t50%\t\nb\t1.20025E+03\t\n",
        "bus   kw\n  a   .5\n  b   1200.25  \n",
        "bus|kw\na|0.5\nb|1'200.25\n",
        "Loads, as surveyed\n\nbus,kw,,\n,,,\na,0.5,,\n\nb,1200.25,,\n,,,\n",
        "Site;North\nLoads;\nbus;kw\na;0,5\nb;1200,25\n",
        "bus,kw\n-,[kW]\na,0.5\nb,1200.25\n",
        "# surveyed\nbus,kw\na,0.5\n##c,3\nb,1200.25\n",
        "# bus,kw\na,0.5\nb,1200.25\n",
        "bus,kw\na,0.5\nb,1200.25\n".encode("utf-16"),
        "bus,kw\na,0.5\nb,1200.25\n".encode("utf-8-sig"),
    ],
)
@pytest.mark.parametrize("names", [(), ("bus", "kw")])
def test_every_way_of_saving_gives_the_same_table(read, content, names):
    table = read(content, names=names)
    assert table.header == ("bus", "kw")
    assert table.text(table.find("BUS")) == ["a", "b"]
    assert table.numbers(1).tolist() == [0.5, 1200.25]


def test_lines_are_those_of_the_file(read):
    table = read('sep=,\nTitle\n\nbus,note,kw\na,"two\nlines",1\n\nb,,x1\n', names=["bus"])
    assert table.lines.tolist() == [5, 8]
    assert table.text(1) == ["two lines", ""]
    with pytest.raises(cosim.InputError, match="line 8, column 'kw': 'x1' is not"):
        table.numbers(2)


@pytest.mark.parametrize("title", ["", "pv\n", "Roof, south side\npv\n"])
def test_one_column_with_decimal_commas(read, title):
    assert read(title + "0,5\n0,75\n1\n0,25\n").numbers(0).tolist() == [0.5, 0.75, 1, 0.25]


def test_whole_numbers_beside_a_time_are_two_columns(read):
    assert read("0,5\n60,75\n120,3\n").numbers(1).tolist() == [5, 75, 3]
    assert read("a,b\n0,5\n0,75\n").numbers(1).tolist() == [5, 75]
    assert read("0,5\n60,75\n", decimal=",").numbers(0).tolist() == [0.5, 60.75]


def test_a_header_of_numbers_is_known_by_its_names(read):
    assert read("701,712\n0.5,0.6\n", names=["701", "712", "713"]).header == ("701", "712")
    assert read("701,712\n0.5,0.6\n").header == ("", "")
    assert read("time,701\n12:00,0.6\n").header == ("time", "701")


def test_tables_of_words_and_tables_of_no_rows(read):
    assert read("Switches\nfrom,to\na,b\nc,d\n", names=["from", "to"]).text(1) == ["b", "d"]
    assert read("from,to\na,m\nc,d\n", names=["from", "to"]).text(1) == ["m", "d"]
    assert read("from,to\na,b\nc,d\n").header == ("from", "to")
    assert len(read("bus,kw\n", names=["bus"]).numbers(1)) == 0


def test_missing_cells_are_nan(read):
    numbers = read("k,v\n1,NaN\n2,\n3\n4,#N/A\n5,−2\n").numbers(1)
    np.testing.assert_array_equal(numbers, [np.nan] * 4 + [-2])


@pytest.mark.parametrize("content", ['a,b\nx,"1,234"\ny,5\n', "a;b\nx;1,234\ny;5\n"])
def test_a_doubtful_comma_is_settled_by_the_option(read, content):
    with pytest.raises(cosim.InputError, match=r"line 2.*'1,234'.*decimal"):
        read(content, has_options=True).numbers(1)
    assert read(content, decimal=",").numbers(1)[0] == 1.234
    assert read(content, decimal=".").numbers(1)[0] == 1234


def test_a_doubtful_point_is_settled_by_other_columns(read):
    assert read("a;b\n0,5;1.234\n").numbers(1)[0] == 1234
    assert read("a;b\n0.5;1.234\n").numbers(1)[0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2.5\n3,4,5\n6,7.5\n", "line 3: 3 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3: a cell never ends"),
        ("a;b\n1;0,5\n2;0.7\n", "line [23].* is not a finite number"),
        ("a,b\n1,inf\n", "line 2.*'inf'"),
        ("a,b\n1,1_0\n", "line 2.*'1_0'"),
        ("a,b\n1,2 kW\n", "line 2.*'2 kW'"),
        ("a,c\n1,2\n", "no column 'b'. Its columns are 'a', 'c'"),
        ("b,b\n1,2\n", "2 columns 'b'"),
        (b"PK\x03\x04\x00\x00", "cannot be unpacked"),
        (b"a,b\n1,2\x003\n4,5\n", "not plain text"),
        ("<html><table>", "a web page"),
    ],
)
def test_refusals_name_the_place(read, content, message):
    with pytest.raises(cosim.InputError, match=message):
        table = read(content)
        table.numbers(table.find("b"))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_LINES", "MAX_COLUMNS"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(files if limit == "MAX_BYTES" else delimited, limit, 2)
    with pytest.raises(cosim.InputError, match=r"limit|over 2"):
        read("a,b,c\n1,2,3\n4,5,6\n")


@given(
    rows=st.lists(
        st.tuples(
            st.text('abü ,;"', max_size=5).map(lambda text: f"x{text}y"),
            st.floats(-1e12, 1e12),
            st.integers(-9999, 9999),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    title=st.booleans(),
)
def test_what_is_written_is_read(read, rows, separator, mark, quoting, end, encoding, title):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([["Survey"], []] * title + [["name", "x", "n"]])
    writer.writerows((name, f"{x:.16e}".replace(".", mark), n) for name, x, n in rows)
    table = read(text.getvalue().encode(encoding))
    assert list(zip(table.text(0), table.numbers(1), table.numbers(2), strict=True)) == rows


@settings(max_examples=300)
@given(st.text('01,;.\n\t "#e-a', max_size=40))
def test_any_text_is_read_or_refused(read, content):
    try:
        table = read(content, names=["a"])
        for column in range(len(table.header)):
            assert len(table.text(column)) == len(table)
            assert not np.isinf(table.numbers(column)).any()
    except cosim.InputError as error:
        assert "table.csv" in str(error)


def test_a_code_page_is_asked_for_only_where_it_matters(read):
    content = "Süd\nbus,kw\nü,1\xa0200.5\n".encode("cp1252")
    assert read(content).numbers(1).tolist() == [1200.5]
    with pytest.raises(cosim.InputError, match=r"line 3.*Save it as UTF-8$"):
        read(content).text(0)
    assert read(content, encoding="cp1252").text(0) == ["ü"]


def test_a_row_that_only_looks_like_a_comment(read):
    with pytest.warns(UserWarning, match="line 3: the row of '#c' is skipped.*quotation marks"):
        assert read("bus,kw\na,1\n#c,3\n").text(0) == ["a"]
    assert read('bus,kw\na,1\n"#c",3\n').text(0) == ["a", "#c"]
    assert read("bus,kw\n#a,1\n#c,3\n", names=["bus"]).text(0) == ["#a", "#c"]


def test_a_row_that_only_looks_like_units_or_a_title(read):
    assert read("bus,kw\nA,-\nm\nb,3\nc,4\n", names=["bus"]).text(0) == ["A", "m", "b", "c"]
    with pytest.warns(UserWarning, match="line 1 is read as a title"):
        assert read("a,1\nbus,kw\nb,3\nc,4\n", names=["bus"]).text(0) == ["b", "c"]


def test_a_table_of_visits_is_held_to_its_unit(tmp_path):
    path, text = tmp_path / "visits.csv", "Arrive,Leave,Energy (kWh)\n{}18:00,07:00,{}\n"
    path.write_text(text.format("", "7.5 kWh"))
    assert read_visits(path)[0].energy_kwh == 7.5
    path.write_text(text.format(",,Wh\n", 7500))
    with pytest.raises(cosim.InputError, match="said to be in 'Wh'"):
        read_visits(path)


def test_the_name_of_a_node_does_not_settle_the_decimal_mark(read):
    with pytest.raises(cosim.InputError, match="three decimals or none"):
        read("bus;kw\n671.1;1.200\n").numbers(1)
    assert read("bus\tkw\na\t1.200\nb\t1.200.000\n").numbers(1).tolist() == [1200, 1.2e6]
