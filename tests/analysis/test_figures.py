import subprocess
import sys
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from analysis_tools import AWKWARD, resting, trace
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from street import street

import cosim
from cosim.analysis import style
from cosim.analysis.figures import FIGURES
from cosim.analysis.thinning import BINS, thin
from cosim.cli import main
from cosim.trace.reader import Selection

NOON = 43_200


def panels(figure):
    return {axes.get_title("left").partition("\n")[0]: axes for axes in figure.axes}


def key(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def source_of(name):
    is_new = name in ("loading", "devices", "metrics")
    return trace("eventful" if is_new else "optimum" if name == "optimum" else "areas")


@given(
    st.lists(st.floats(-9, 9, width=32) | st.just(np.nan), min_size=1, max_size=60),
    st.integers(1, 12),
    st.integers(1, 25),
)
def test_thinning_keeps_each_bins_extremes_at_their_times(values, bins, size):
    values = np.c_[values, values[::-1]]
    time_s = np.arange(len(values), dtype=float)
    cuts = (slice(first, first + size) for first in range(0, len(values), size))
    thinned = thin((Selection(time_s[c], values[c], (), "") for c in cuts), 0, 64, bins)
    bin_of = time_s * bins // 64
    assert len(thinned.values) == 2 * len(set(bin_of))
    for column in range(2):
        at, kept = thinned.time_s[:, column], thinned.values[:, column]
        real = ~np.isnan(kept)
        assert np.all(np.diff(at[real]) >= 0)
        np.testing.assert_array_equal(kept[real], values[at[real].astype(int), column])
        for pair, number in zip(kept.reshape(-1, 2), np.unique(bin_of), strict=True):
            own = values[bin_of == number, column]
            np.testing.assert_array_equal(np.sort(pair), [np.fmin.reduce(own), np.fmax.reduce(own)])


@pytest.mark.parametrize("name, series", [("voltage", "v_max_pu"), ("violation", "violation_pu")])
def test_a_spike_of_one_step_between_recorded_rows_is_drawn(name, series):
    stored = cosim.load(trace("thinned"))
    axes = cosim.plot(stored, name, start="22:01").axes[0]
    time_s, drawn = axes.lines[0].get_data()
    true = stored.read(series, start="22:01").values
    assert len(drawn) <= 2 * BINS < len(true)
    assert drawn.max() == true.max() > np.sort(true)[-2]
    assert time_s[drawn.argmax()] == 90_011
    assert axes.get_ylim()[1] > true.max()


@pytest.mark.parametrize("name", [name for name in FIGURES if name not in ("tradeoff", "feeder")])
def test_figures_along_time_show_only_the_window(name):
    figure = cosim.plot(source_of(name), name, start="12:00:20", end="12:01")
    assert "(" in figure.get_supylabel()
    for axes in figure.axes:
        time_s = axes.lines[0].get_xdata()
        assert time_s.min() == NOON + 20 and NOON + 40 <= time_s.max() < NOON + 60
        assert axes.get_xlim() == pytest.approx((NOON + 20, NOON + 60), abs=0.5)


def test_tradeoff_shows_the_metrics_and_follows_the_window():
    stored = cosim.load(trace("complete"))
    points = [line.get_xydata()[0] for line in cosim.plot(stored, "tradeoff").axes[0].lines]
    metrics = [(row["mean_cost"], row["violation_pu_s"]) for row in stored.metrics()]
    np.testing.assert_allclose(points, metrics)
    half = cosim.plot(stored, "tradeoff", start="12:01").axes[0].lines[0].get_ydata()
    assert half == pytest.approx(metrics[0][1] / 2)


@pytest.mark.parametrize("start", [None, "12:01"])
def test_feeder_names_the_worst_voltage_of_the_window(start):
    stored = cosim.load(trace("complete"))
    voltage = stored.read("voltage_pu", "absorb", start=start).values.max(axis=0)
    figure = cosim.plot(stored, "feeder", start=start)
    finding = f"{voltage.max():.4f} pu at {stored.nodes[voltage.argmax()]} "
    assert finding in panels(figure)["absorb"].get_title("left")
    assert {"area head", "area 703"} <= set(key(figure))


def test_infeasible_instants_and_the_set_point_are_marked():
    marks = cosim.plot(trace("optimum"), "optimum").axes[0].lines[1]
    assert marks.get_xdata().tolist() == [NOON + 60, NOON + 80]
    figure = cosim.plot(trace("optimum"), "head-power", end="12:01")
    assert key(figure) == ["set-point"] and set(figure.axes[0].lines[1].get_ydata()) == {-1500}
    assert not cosim.plot(trace("complete"), "head-power").legends


def test_each_area_has_a_line_or_only_the_largest_of_many(monkeypatch):
    figure = cosim.plot(trace("areas"), "power-violation")
    assert list(panels(figure)) == ["areas"] and figure.axes[0].get_yscale() == "log"
    assert key(figure) == ["area head", "area 703", "area 705", "area 713"]
    monkeypatch.setattr(style, "MOST_AREAS", 3)
    (axes,) = cosim.plot(trace("areas"), "power-violation").axes
    assert len(axes.lines) == 1 and axes.get_title("right") == "largest of 4 areas"


def test_a_controller_keeps_its_colour_and_ten_have_ten():
    path = trace("areas")
    alone = cosim.plot(path, "violation", controllers="areas").axes[0].lines[0]
    among = cosim.plot(path, "tradeoff").axes[0].lines
    at_node = cosim.plot(path, "voltage", nodes="740").axes[0].lines[2]
    assert alone.get_color() == among[2].get_color() == at_node.get_color() != among[1].get_color()
    assert len({look.color for look in style.looks("abcdefghij").values()}) == 10


@pytest.mark.parametrize(
    "start, end, tick",
    [("22:00", "23:00", "22:30"), (None, None, "01:00\nday 2"), ("22:00", "22:01", "22:00:30")],
)
def test_the_time_axis_is_a_clock(start, end, tick):
    axes = cosim.plot(trace("thinned"), "violation", start=start, end=end).axes[0]
    assert tick in [label.get_text() for label in axes.get_xticklabels()]


def test_unfinished_and_thinned_runs_say_so_in_the_figure():
    with pytest.warns(UserWarning, match="failed"):
        titles = list(panels(cosim.plot(trace("failed"), "voltage")))
    assert titles == ["none", "absorb", "late (failed)", "broken (failed)"]
    figure = cosim.plot(trace("thinned"), "voltage", nodes="740")
    assert list(panels(figure)) == ["node 740, recorded every 1min"]


@pytest.mark.parametrize("name, nodes", [("feeder", None), ("voltage", AWKWARD)])
def test_users_words_stay_text(name, nodes, tmp_path):
    figure = cosim.plot(trace("awkward"), name, nodes=nodes)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        Figure.savefig(figure, tmp_path / "text.svg")
    texts = {element.text for element in ElementTree.parse(tmp_path / "text.svg").iter()}
    assert set(AWKWARD) <= texts


@pytest.mark.parametrize(
    "kind, name, choices, message",
    [
        ("complete", "volts", {}, "mean 'voltage'.*: voltage, violation, tradeoff, head-power, fe"),
        ("complete", "optimum", {}, "needs a run made with --optimum.*head-power, feeder$"),
        ("areas", "power-violation", {"controllers": "none"}, "needs a controller that records"),
        ("empty", "voltage", {}, "needs a run with rows.*: none"),
        ("complete", "voltage", {"start": "13:00"}, "Choose times from 12:00:00 to 12:02:00"),
        ("complete", "voltage", {"start": NOON + 0.2, "end": NOON + 0.8}, "no rows in that window"),
        ("complete", "voltage", {"start": "12:01", "end": "12:00"}, "Swap"),
        ("complete", "voltage", {"end": "noon"}, "not a time of day"),
        ("complete", "voltage", {"nodes": "7400"}, "Did you mean '740'"),
        ("complete", "voltage", {"controllers": "absorbs"}, "Did you mean 'absorb'"),
        ("complete", "violation", {"nodes": "740"}, "no nodes to choose"),
        ("thinned", "feeder", {"start": "23:00"}, "only for the whole run"),
        ("thinned", "voltage", {"nodes": "740", "start": 79_201, "end": 79_210}, "Widen it"),
        ("complete", "voltage", {"output": "a.jpg"}, r"End it in \.pdf"),
    ],
)
def test_what_cannot_be_drawn_is_refused(kind, name, choices, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.plot(trace(kind), name, **choices)


def test_formats_fonts_and_replacing(tmp_path, capsys):
    source = tmp_path / "day.h5"
    source.write_bytes(trace("complete").read_bytes())
    command = ["plot", str(source), "tradeoff", "--from", "12:01", "-c", "absorb"]
    assert main(command) == 0
    pdf = (tmp_path / "day-tradeoff.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert main(command) == 2 and "--force" in capsys.readouterr().err
    assert main([*command, "--force"]) == 0
    assert (tmp_path / "day-tradeoff.pdf").read_bytes() == pdf
    for name, start in (("a.svg", b"<?xml"), ("a.PNG", b"\x89PNG")):
        assert main([*command, "-o", str(tmp_path / name)]) == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    cosim.plot(source, "tradeoff").savefig(tmp_path / "own.pdf")
    assert b"/Type3" not in (tmp_path / "own.pdf").read_bytes()


def test_help_names_every_figure(capsys):
    main(["plot", "--help"])
    words = capsys.readouterr().out.replace(",", " ").replace(".", " ").split()
    assert set(FIGURES) <= set(words)


def test_plotting_leaves_pyplot_and_the_users_settings_alone():
    script = (
        "import sys, matplotlib, cosim\n"
        "matplotlib.rcParams['font.size'] = 31\n"
        "assert cosim.plot(sys.argv[1], 'tradeoff')._repr_png_().startswith(b'\\x89PNG')\n"
        "assert matplotlib.rcParams['font.size'] == 31\n"
        "assert not {'matplotlib.pyplot', 'cosim.kernel', 'cosim_plugins'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, trace("complete")], check=True)


def test_feeder_leaves_out_an_uncontrolled_start(run):
    figure = cosim.plot(run(["none", "admm"], "5min"), "feeder")
    assert "1.0920 pu" in panels(figure)["none"].get_title("left")
    assert "1.050" in panels(figure)["admm"].get_title("left")
    assert "after the first minute" in figure.axes[-1].get_xlabel()


@pytest.mark.parametrize("name", ["voltage", "violation", "head-power", "loading", "metrics"])
def test_events_and_the_warm_up_are_marked_on_every_panel(name):
    figure = cosim.plot(trace("eventful"), name)
    assert "warm-up, not scored" in key(figure) and key(figure)[-1].startswith("12:00:30 trip")
    for axes in figure.axes:
        warm_up, lasting, begins = (own.get_paths()[0].vertices[:, 0] for own in axes.collections)
        assert (set(warm_up), set(begins)) == ({NOON, NOON + 10}, {NOON + 30})
        assert set(lasting) == {NOON + 30, NOON + 45}
    assert not cosim.plot(trace("eventful"), name, start="12:00:45").axes[0].collections


def test_tradeoff_and_feeder_show_what_is_scored():
    row = cosim.load(trace("eventful")).metrics()[1]
    point = cosim.plot(trace("eventful"), "tradeoff").axes[0].lines[1].get_xydata()[0]
    assert point == pytest.approx([row["mean_cost"], row["violation_pu_s"]])
    title = panels(cosim.plot(trace("eventful"), "feeder"))["absorb"].get_title("left")
    assert f"{row['v_max_pu']:.4f} pu" in title and f"{row['loading_max_pu']:.1%} in" in title


def test_a_loaded_station_and_an_open_tie_show_in_a_runs_panel(folder):
    with warnings.catch_warnings(action="ignore"):
        overloaded = cosim.run(street("2s", sun=1.0, load=0.0))
    axes = panels(cosim.plot(overloaded, "feeder"))["none"]
    assert "% in station" in axes.get_title("left")
    tree, tie, *_, station = (
        np.array(own.get_segments()) for own in axes.collections if hasattr(own, "get_segments")
    )
    width = np.ptp(tree[..., 0])
    assert np.linalg.norm(np.diff(station[0], axis=0)) > 0.08 * width
    assert len(tie) == 1 and np.ptp(tie[..., 0]) == pytest.approx(width)


def test_a_run_is_thinner_than_those_that_it_covers():
    for axes in cosim.plot(trace("eventful"), "devices").axes:
        below, above = (line.get_linewidth() for line in axes.lines[:2])
        assert below > 2 * above
    widths = list(style.weights(list("abcdefghij")).values())
    assert (np.diff(widths) > 0).all() and max(widths) == 4


def test_the_feeders_titles_never_overlap():
    figure = cosim.plot(trace("awkward"), "feeder")
    figure.draw_without_rendering()
    titles = [axes._left_title.get_window_extent() for axes in figure.axes[:4]]
    assert all(title.count_overlaps(titles) == 1 and title.x1 < figure.bbox.x1 for title in titles)


@pytest.mark.parametrize(
    "name, level, span", [("devices", 0, 0.5), ("head-power", -100, 0.06), ("metrics", 1, 6e-4)]
)
def test_rounding_errors_do_not_fill_a_panel(name, level, span, tmp_path):
    for axes in cosim.plot(resting(tmp_path / "resting.h5"), name).axes:
        assert axes.get_ylim() == pytest.approx((level - span / 2, level + span / 2), abs=1e-4)


def test_thinned_devices_say_so(folder):
    battery = {"plugin": "battery", "buses": ["741"], "rating_kva": 5, "capacity_kwh": 9}
    scenario = {"time": {"duration": "20s"}, "record": {"every": "10s"}, "devices": {"b": battery}}
    figure = cosim.plot(cosim.run(scenario, "thinned.h5", controllers="none"), "devices")
    assert [title.partition(", ")[2] for title in panels(figure)] == ["recorded every 10s"] * 2
