import base64
import gc
import html
import re
import shlex
import shutil
import tracemalloc
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from analysis_tools import AWKWARD, Absorb, stretched, trace
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import cosim
from cosim.analysis import page
from cosim.analysis.charts.packing import LEAST_EXPONENT, NAN_CODE, decimal_codes
from cosim.analysis.metric_tables import format_metric
from cosim.cli import main


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are read and built, but not rendered, which is most of a report's time."""
    monkeypatch.setattr(page, "render", lambda *_, **__: b"")


def written(folder, *kinds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        path = cosim.report(*map(trace, kinds), output=folder / "page.html")
    return path.read_text(encoding="utf-8")


def found(pattern, text):
    return [html.unescape(match) for match in re.findall(pattern, text, re.DOTALL)]


def test_the_page_is_whole_in_order_and_keeps_users_words_as_text(tmp_path):
    text = written(tmp_path, "awkward")
    assert found("<h2>(.*?)</h2>", text) == ["Comparison", "Figures", "Repeating the run"]
    assert found("<h1>(.*?)</h1>", text) == [AWKWARD[0]] and "&amp; <b>" not in text
    cells = found("<td[^>]*>(.*?)</td>", text)
    for row in cosim.compare(trace("awkward")):
        own = cells[cells.index(row["controller"]) :]
        assert own[2] == format_metric("v_max_pu", row["v_max_pu"])
    images = found('(?:src|href)="(.*?)"', text)
    assert len(images) == 7 and "url(" not in text
    (policy,) = found('"Content-Security-Policy" content="(.*?)"', text)
    assert re.fullmatch("default-src 'none';.*; script-src( 'sha256-[^']+'){2}", policy)
    assert "Leon Sorokin" in text and "MIT Licensed" in text  # The notice of the charts' library.
    for image in images:
        svg = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert ElementTree.fromstring(svg).tag.endswith("svg")
    assert 'class="caveats"' not in text and "bought with violation" not in text


def test_the_optimum_is_drawn_and_explained(tmp_path, undrawn):
    text = written(tmp_path, "optimum")
    assert "Distance to the optimum" in found('alt="(.*?)"', text)
    assert "A cost below the optimum's is bought with violation" in html.unescape(text)


def test_figures_that_are_too_large_together_become_pixels(tmp_path, monkeypatch):
    def render(figure, kind, dpi):
        return b"." * (figure.get_label().count("x") * dpi * (100 if kind == "svg" else 1))

    monkeypatch.setattr(page, "render", render)
    own = page.Page("title")
    for label in ("x", "x" * 100, "x" * 30):
        own.figure(Figure(label=label), label)
    text = own.write(tmp_path / "page.html", False).read_text()
    assert found('src="data:image/(.*?);', text) == ["svg+xml", "webp", "svg+xml"]
    assert "<script" not in text and "script-src" not in text


@given(st.floats(width=32, allow_nan=False, allow_infinity=False), st.integers(3, 6))
def test_a_code_is_the_value_rounded_to_its_digits(value, digits):
    code = int(decimal_codes(np.float32([value]), digits)[0])
    least = 10 ** (digits - 1)
    decade, place = divmod(abs(code), 9 * least)
    unit = 10.0 ** (decade + LEAST_EXPONENT) / least
    assert abs(np.sign(code) * (least + place) * unit - value) <= 0.500001 * unit
    assert abs(code) < -NAN_CODE and (code == 0) == (value == 0)


def test_its_commands_repeat_the_run(tmp_path, undrawn, monkeypatch):
    monkeypatch.chdir(tmp_path)
    overrides = {"time.start": "12:00", "time.duration": "20s"}
    first = cosim.run("ieee37-day", "my day.h5", controllers="none", overrides=overrides, seed=77)
    assert main(["report", "my day.h5"]) == 0
    text = (tmp_path / "my day.html").read_text(encoding="utf-8")
    *commands, scenario = found("<pre>(.*?)</pre>", text)
    (tmp_path / "scenario.toml").write_text(scenario, encoding="utf-8")
    assert [main(shlex.split(command)[1:]) for command in commands] == [0, 0]
    again = cosim.load("results/ieee37-day.h5")
    np.testing.assert_array_equal(again.read("voltage_pu"), first.read("voltage_pu"))
    assert {"77", np.__version__} <= set(found("<td[^>]*>(.*?)</td>", text))


@pytest.mark.parametrize(
    "kinds, caveat, figures",
    [
        (["failed"], "failed at 12:00:30: ValueError: out of <ideas>", 5),
        (["interrupted"], "interrupted.unfinished.h5 is unfinished", 5),
        (["empty"], "cannot start", 0),
        (["unstarted"], "its run was interrupted", 0),
        (["complete", "no-inverter"], "inputs of no-inverter.h5 and complete.h5 differ", 9),
        (["empty", "complete"], "cannot start", 5),
    ],
)
def test_caveats_come_before_the_numbers(kinds, caveat, figures, tmp_path, undrawn):
    text = written(tmp_path, *kinds)
    assert any(caveat in item for item in found("<li>(.*?)</li>", text[: text.index("<table")]))
    assert text.count("<img") == figures and text.count("cosim replay") == len(kinds)


def test_an_earlier_page_and_the_trace_are_safe(tmp_path, undrawn, monkeypatch):
    source, old = shutil.copy(trace("complete"), tmp_path / "day.h5"), tmp_path / "day.html"
    old.write_text("earlier")
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.report(source)
    with pytest.raises(cosim.InputError, match=r"End it in \.html"):
        cosim.report(source, output=tmp_path / "other.h5", force=True)
    with pytest.raises(cosim.InputError, match="is an input"):
        cosim.report(source, output=source, force=True)
    with pytest.raises(cosim.InputError, match="is a folder"):
        cosim.report(source, tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(page, "render", lambda *_, **__: 1 / 0)
        cosim.report(source, force=True)
    assert old.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2
    assert cosim.report(source, force=True) == old and old.read_text("utf-8") != "earlier"


def test_a_folder_is_reported_as_a_study(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.analysis.report.study_report", lambda *arguments: arguments)
    assert cosim.report(str(tmp_path), force=True) == (tmp_path, None, True)


@pytest.mark.slow
def test_memory_does_not_grow_with_duration(tmp_path, undrawn):
    overrides = {"time.duration": "2048s"}
    source = cosim.run("ieee37-day", tmp_path / "a.h5", controllers=Absorb, overrides=overrides)
    cosim.report(source)  # Imports and caches are not what is measured.
    peaks = []
    for days in (1, 10):
        path = stretched(source.path, tmp_path / f"{days}.h5", days * 86_400)
        gc.collect()  # Figures are freed by the collector, so both start at the same phase of it.
        tracemalloc.start()
        try:
            cosim.report(path)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
