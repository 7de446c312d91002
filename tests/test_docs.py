"""Runs the manual: each page's blocks in order, in an empty folder.

python blocks are executed, or saved if their first line is a comment that names a file. In console
blocks, the lines that start with "$ " are run. toml blocks are saved likewise, or checked as
scenarios.
"""

import re
import tomllib
from pathlib import Path

import pytest
from tools import ROOT

import cosim
from cosim.scenario.checked import load_scenario

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, cli):
    namespace = {"__name__": "__main__"}
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        if named := re.match(r"# (\w+\.(?:py|toml))\n", text):
            Path(named[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^\$ cosim (.*)", text.replace("\\\n", " "), re.M):
                code, _, error = cli(line.partition("  #")[0])
                assert code == 0, f"{line}\n{error}"
        elif language == "toml":
            try:
                load_scenario(tomllib.loads(text), plugins=Path().glob("*.py"))
            except cosim.InputError as error:
                assert "there is no file" in str(error)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page_and_the_manual_every_public_name():
    readme, manual = PAGES[0].read_text("utf-8"), (ROOT / "docs/api.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in cosim.__all__ if not re.search(rf"`{name}\b", manual)] == []
