"""Runs the manual: each page's blocks in order, in an empty folder.

python blocks are executed, or saved if their first line is a comment that names a file. In console
blocks, the lines that start with "$ " are run. toml blocks are saved likewise, or checked as
scenarios.
"""

import re
import tomllib
from collections import Counter
from dataclasses import fields
from pathlib import Path

import pytest
from tools import ROOT

import cosim
from cosim.physics.areas import Area, Boundary
from cosim.plugin.controller import Model
from cosim.plugin.device import DeviceContext
from cosim.plugin.grid import GridContext
from cosim.plugin.metric import MetricContext
from cosim.plugin.profile import ProfileContext
from cosim.plugin.reader import ReaderContext
from cosim.scenario.checked import load_scenario
from cosim.scenario.choices import DEFAULT_PROFILES
from cosim.scenario.schema import FeederSection, Optimum, Sections
from cosim.series import HEADINGS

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


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)


def anchors(page):
    """As GitHub makes them from the headings. The second of one name ends in -1."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    names = Counter(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)
    return {*names, *(f"{name}-{n}" for name, count in names.items() for n in range(1, count))}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def unnamed(names, page):
    """Those of the names that the page does not have in code font."""
    code = " ".join(re.findall(r"`([^`\n]+)`", prose(ROOT / "docs" / page)))
    return [name for name in names if not re.search(rf"\b{re.escape(name)}\b", code)]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_manual_names_the_public_api():
    assert unnamed(cosim.__all__, "api.md") == []
    given = [cosim.Observation, cosim.Context, Model, Area, Boundary]
    given += [DeviceContext, GridContext, MetricContext, ProfileContext, ReaderContext]
    assert unnamed([field.name for cls in given for field in fields(cls)], "plugins.md") == []


def test_built_in_plug_ins_use_only_those_members_of_a_feeder_that_are_public():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("plugins/**/*.py"))
    members = {*vars(cosim.Feeder), *(field.name for field in fields(cosim.Feeder))}
    used = members & set(re.findall(r"feeder\.(\w+)", source))
    assert "admittance" in members and "ders" in used and unnamed(used, "api.md") == []


def test_the_manual_names_every_key_and_metric():
    sections = {"feeder": FeederSection, "optimum": Optimum}
    for name, declared in Sections.model_fields.items():
        if isinstance(declared.default, cosim.Options):
            sections[name] = type(declared.default)
    keys = [f"{name}.{key}" for name, section in sections.items() for key in section.model_fields]
    keys += [f"profiles.{name}" for name in DEFAULT_PROFILES]
    assert unnamed([*Sections.model_fields, *keys, *HEADINGS], "scenario.md") == []
