"""The report's charts, driven in a real Chromium."""

import os
import re
import shutil
import warnings
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from analysis_tools import noisy, resting, trace
from matplotlib.figure import Figure
from street import street

import cosim
from cosim.analysis import page as pages
from cosim.analysis.charts import packing
from cosim.analysis.figures import FIGURES
from cosim.clock import format_clock, parse_clock

api = pytest.importorskip("playwright.sync_api")

OFFLINE = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
NOON, DAY = 43_200, 86_400
SPIKES = {0: 1.2, 40_001: 1.3, DAY - 1: 1.25}
"""The highest voltage of the run "absorb" in three rows. Elsewhere it is below 1.11."""
HIGHEST = "Highest voltage (pu)"

BLUE_PIXELS = """(chart) => {
  const canvas = chart.querySelector("canvas"), { width, height } = canvas;
  const data = canvas.getContext("2d").getImageData(0, 0, width, height).data, tops = [];
  for (let x = 0; x < width; x++) for (let y = 0; y < height; y++) {
    const at = 4 * (y * width + x);
    if (data[at + 3] > 40 && data[at + 2] - data[at] > 90 && data[at + 1] > data[at]) {
      tops.push([x, y]);
      break;
    }
  }
  return tops;
}"""
"""The topmost pixel of the first colour of the palette, in each column that has one."""


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("COSIM_CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if not path:
        pytest.skip("no Chromium is on PATH, and COSIM_CHROMIUM does not name one")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE.split())


def reported(path, *traces, drawn=False):
    """Unless `drawn`, the fixed figures are left empty, since they take most of the time."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        if not drawn:
            patch.setattr(pages, "render", lambda *_, **__: b"")
            for name, kind in FIGURES.items():
                patch.setitem(FIGURES, name, kind._replace(draw=lambda *_: Figure()))
        return cosim.report(*traces, output=path)


@contextmanager
def opened(browser, path, width=1000, scripts=True):
    """The page must ask for nothing but itself, and must raise no error."""
    size = {"width": width, "height": 900}
    with browser.new_context(viewport=size, java_script_enabled=scripts, offline=True) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request))
        page.goto(path.as_uri())
        if scripts:
            page.wait_for_selector(".timeline:not(.live)", state="detached")
        yield page
        assert not faults


def chart(page, title):
    return page.locator(".chart").filter(has=page.get_by_text(title, exact=True))


def values(own):
    """The readout of a chart: for each line that is shown, its value or its two extremes."""
    names, texts = (
        own.locator(f"li:visible .{key}").all_inner_texts() for key in ("name", "value")
    )
    return {
        name: [float(part) for part in text.split(" to ") if part != "none"]
        for name, text in zip(names, texts, strict=True)
    }


def window(page):
    return [box.input_value() for box in page.locator(".bar input[type=text]").all()]


def show(page, from_s, to_s):
    for box, time_s in zip(
        page.locator(".bar input[type=text]").all(), (from_s, to_s), strict=False
    ):
        box.fill(format_clock(time_s))
    page.keyboard.press("Enter")


def place(own, share):
    """The point so far across a chart."""
    area = own.locator(".u-over")
    area.evaluate("area => area.scrollIntoView({block: 'center'})")
    box = area.bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def spikes_drawn(own):
    """How many separate blue peaks reach into the top 45% of the canvas."""
    columns = [x for x, y in own.evaluate(BLUE_PIXELS) if y < 95]
    return len(columns) and 1 + int((np.diff(columns) > 2).sum())


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    path = noisy(trace("complete"), folder / "day.h5", DAY)
    with h5py.File(path, "r+") as file:
        for row, value in SPIKES.items():
            file["runs/absorb/v_max_pu"][row] = value
    return cosim.load(path), reported(folder / "day.html", path)


def test_dragging_into_a_day_keeps_a_spike_and_ends_at_single_seconds(browser, day):
    stored, path = day
    with opened(browser, path) as page:
        own = chart(page, HIGHEST)
        assert not page.locator(".note, .unscored:visible").count()
        assert own.locator(".when").inner_text() == "12:00:00 day 1 to 11:59:59 day 2"
        assert spikes_drawn(own) == len(SPIKES)
        from_s, to_s, spike_s = NOON, NOON + DAY, NOON + 40_001
        while to_s - from_s > 30:
            share = (spike_s - from_s) / (to_s - from_s)
            page.mouse.move(*place(own, share - 0.05))
            page.mouse.down()
            page.mouse.move(*place(own, share + 0.04), steps=2)
            page.mouse.up()
            before_s = to_s - from_s
            from_s, to_s = map(parse_clock, window(page))
            assert to_s - from_s == pytest.approx(0.09 * before_s, rel=0.15)
            assert spikes_drawn(own) == 1 and values(own)["absorb"][-1] == 1.3

        for time_s in range(spike_s - 1, spike_s + 2):
            page.mouse.move(*place(own, (time_s - from_s) / (to_s - from_s)))
            when = f"{format_clock(time_s)} day 1"
            assert set(page.locator(".when").all_inner_texts()) == {when}
            for title, name, digits in (
                (HIGHEST, "v_max_pu", 6),
                ("Violation index (pu)", "violation_pu", 3),
                ("Head power, import (kW)", "head_p_kw", 5),
            ):
                true = {
                    run: stored.read(name, run).values[time_s - NOON] for run in stored.controllers
                }
                expected = {run: [float(f"{value:.{digits}g}")] for run, value in true.items()}
                assert values(chart(page, title)) == expected
        cursors = [line.bounding_box()["x"] for line in page.locator(".u-cursor-x").all()]
        assert len(cursors) == 4 and np.ptp(cursors) <= 1
        page.mouse.dblclick(*place(own, 0.5))
        assert window(page) == ["12:00:00", "36:00:00"]
        page.keyboard.down("Control")
        page.mouse.wheel(0, -100)
        api.expect(page.get_by_label("From")).not_to_have_value("12:00:00")
        from_s, to_s = map(parse_clock, window(page))
        assert to_s - from_s == pytest.approx(DAY / 2**0.5, abs=1)


def test_the_bar_hides_runs_and_moves_the_window_on_a_narrow_screen(browser, day):
    with opened(browser, day[1], width=360) as page:
        own = chart(page, HIGHEST)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert spikes_drawn(own) == len(SPIKES)
        page.get_by_label("absorb").uncheck()
        assert list(values(own)) == ["none"] and not own.evaluate(BLUE_PIXELS)
        page.get_by_label("none").uncheck()
        page.get_by_label("absorb").check()
        assert list(values(chart(page, "Violation index (pu)"))) == ["absorb"]
        for button, expected in (
            ("Zoom in", ["18:00:00", "30:00:00"]),
            ("Later", ["24:00:00", "36:00:00"]),
            ("Later", ["24:00:00", "36:00:00"]),
            ("Earlier", ["18:00:00", "30:00:00"]),
            ("Zoom out", ["12:00:00", "36:00:00"]),
        ):
            page.get_by_label(button).click()
            assert window(page) == expected
        show(page, 3600, 7200)  # Before the run.
        assert page.locator("input:invalid").count() == 1 and values(own)["absorb"][1] == 1.3


def test_a_thinned_chart_says_so_and_keeps_every_extreme(browser, day, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MOST_BYTES", 150_000)
    stored = day[0]
    path = reported(tmp_path / "thin.html", stored)
    assert path.stat().st_size < 350_000
    true = stored.read("v_max_pu", "absorb").values
    with opened(browser, path) as page:
        own = chart(page, HIGHEST)
        rows = int(re.search(r"of every (\d+)s", own.locator(".note").inner_text())[1])
        assert spikes_drawn(own) == len(SPIKES)
        for first, last in ((0, 4), (39_997, 40_001), (40_033, 71_234), (DAY - 5, DAY - 1)):
            show(page, NOON + first, NOON + last)
            held = true[first - first % rows : last - last % rows + rows]
            assert last - first > 5 or spikes_drawn(own) == 1
            assert values(own)["absorb"] == pytest.approx([held.min(), held.max()], abs=5.1e-6)


def test_events_the_warm_up_and_limits_are_marked(browser, tmp_path):
    with opened(browser, reported(tmp_path / "page.html", trace("eventful"))) as page:
        assert page.locator(".marks li").all_inner_texts() == [
            "warm-up, not scored",
            "12:00:30 trip $x^$ & <b>",
        ]
        limits = ["limit 1.05 pu", "1.03 pu at some buses", "limit 0.95 pu", "limit 1 pu"]
        assert page.locator(".limit").all_inner_texts() == limits
        own = chart(page, "$x^$ & <b>: energy held (kWh)")
        left = own.locator("canvas").bounding_box()["x"]
        tints, note = [], own.get_by_text("include the warm-up")
        assert note.is_visible()
        for second in (5, 22, 37, 52):
            x, y = place(own, second / 120)
            page.mouse.move(x, y)
            pixel = f"c => [...c.getContext('2d').getImageData({int(x - left)}, 11, 1, 1).data]"
            red, _, blue, opacity = own.locator("canvas").evaluate(pixel)
            tints.append("none" if not opacity else "purple" if blue > red + 20 else "grey")
            assert ("trip" in page.locator(".happening").inner_text()) == (second == 37)
            assert note.is_visible() == (second == 5)
        assert tints == ["grey", "none", "purple", "none"]


def test_an_idle_device_is_a_flat_line(browser, tmp_path):
    with opened(browser, reported(tmp_path / "page.html", resting(tmp_path / "idle.h5"))) as page:
        own = chart(page, "$x^$ & <b>: power injected (kW)")
        place(own, 0.5)
        tops = [y for _, y in own.evaluate(BLUE_PIXELS)]
        assert np.ptp(tops) <= 2 and min(tops) > 50


@pytest.mark.slow
def test_failed_runs_gaps_areas_and_several_files(browser, tmp_path):
    kinds = ("failed", "optimum", "areas", "thinned", "empty")
    with opened(browser, reported(tmp_path / "page.html", *map(trace, kinds))) as page:
        failed, optimum, areas, thinned = page.locator(".timeline").all()
        page.mouse.move(*place(failed.locator(".chart").first, 0.5))
        shown = values(failed.locator(".chart").first)
        assert [len(own) for own in shown.values()] == [1, 1, 0, 0] and "late (failed)" in shown
        distance = optimum.locator(".chart").last
        assert distance.locator(".when").inner_text() == "12:01:00"
        assert distance.locator(".value").all_inner_texts() == ["none", "none", "yes"]
        power = areas.locator(".chart", has_text="Power violation")
        assert list(values(power).values()) == [[1e-3]] * 4
        assert thinned.locator(".when").first.inner_text() == "22:00:00 day 1 to 01:59:59 day 2"


def test_users_words_stay_text_and_no_other_script_runs(browser, folder):
    label, bus = "<!--<script><img src=x onerror=alert(1)>", "</script><i>\u2028'\\"
    scenario = street(events=[{"at": "12:00:05", "freeze": [bus]}]) | {"name": bus}
    for table in (folder / "lines.csv", folder / "buses.csv"):
        table.write_text(table.read_text().replace("b4", bus), encoding="utf-8")
    with warnings.catch_warnings(action="ignore"):
        stored = cosim.run(scenario | {"controllers": {label: {"plugin": "none"}}})
    with opened(browser, reported(folder / "page.html", stored)) as page:
        assert list(values(chart(page, HIGHEST))) == [label]
        assert page.locator(".runs label").text_content() == label
        assert page.locator(".marks li").text_content() == f"12:00:05 freeze {bus}"
        assert not page.locator("i, img:not(figure > img)").count()
        inject = "document.body.append(Object.assign(document.createElement('script'), {text}))"
        page.evaluate(f"text => {inject}", "window.ran = true")
        assert page.evaluate("window.ran") is None


def test_the_fixed_figures_show_without_scripts_and_on_paper(browser, tmp_path):
    path = reported(tmp_path / "page.html", trace("complete"), drawn=True)
    with opened(browser, path, scripts=False) as page:
        assert page.locator("img:visible").count() == page.locator("figure").count() == 5
        assert not page.locator(".bar:visible, .chart:visible, .guide:visible").count()
    with opened(browser, path) as page:
        assert page.locator("img:visible").count() == 2
        page.emulate_media(media="print")
        assert page.locator("img:visible").count() == 5
        assert not page.locator(".chart:visible").count()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")


@pytest.mark.slow
@pytest.mark.parametrize("days, runs", [(10, 3), (1, 30)])
def test_long_and_many_runs_of_pure_noise_fit_in_a_few_mb(browser, folder, days, runs):
    controllers = {f"run {number}": "none" for number in range(runs)}
    overrides = {"time.duration": "2048s", "record.every": "2048s"}  # For chunks of the usual size.
    short = cosim.run("ieee37-steady", controllers=controllers, overrides=overrides, jobs=1)
    with h5py.File(noisy(short.path, folder / "long.h5", days * DAY), "r+") as file:
        file["runs/run 0/v_max_pu"][54_321] = 1.3
    path = reported(folder / "page.html", folder / "long.h5", drawn=True)
    assert path.stat().st_size < 6e6
    with opened(browser, path) as page:
        assert page.locator(".note:visible").count() and spikes_drawn(chart(page, HIGHEST)) == 1
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
