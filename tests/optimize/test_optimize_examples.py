import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


def test_bilinear_steps_converge_only_above_the_floor(run, tmp_path):
    lines = run("bilinear.py")[1:-1]
    plain, under, over, admm = (float(line.split()[-1]) / float(line.split()[-2]) for line in lines)
    assert plain > under > 10
    assert over < 1e-3
    assert admm < 0.1
    assert (tmp_path / "results/bilinear.png").read_bytes().startswith(b"\x89PNG")


def test_tracking_error_stays_under_its_bound(run, tmp_path):
    lines = run("tracking.py", "figures/error.pdf")[:-1]
    _, late_error, limit, ratio = (float(line.split()[-1]) for line in lines)
    assert 0 < late_error < limit
    assert 0 < ratio <= 1
    assert (tmp_path / "figures/error.pdf").read_bytes().startswith(b"%PDF")
