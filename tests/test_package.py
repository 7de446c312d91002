import ast
import os
import shutil
import subprocess
import sys

import pytest
from tools import ROOT

import cosim
from cosim import optimize

FLOW = (
    "errors clock fingerprint jit names process series streams text",
    "optimize scenario.options scenario.events scenario.schema",
    "physics",
    "plugin",
    "scenario",
    "kernel",
    "trace",
    "experiment",
    "analysis",
    "study rl",
    "cli __main__",
)
"""A module may import from its own layer and from those before it."""
SIMULATING = (FLOW.index("kernel"), FLOW.index("experiment"))


def modules(folder):
    return {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / folder).rglob("*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_public_name_resolves():
    assert all(getattr(module, name) for module in (cosim, optimize) for name in module.__all__)


def layer(name):
    """The place in FLOW of a module, or of a name in one."""
    fitting = [
        (len(prefix), number)
        for number, prefixes in enumerate(FLOW)
        for prefix in prefixes.split()
        if f"{name}.".startswith(f"cosim.{prefix}.")
    ]
    assert fitting, f"{name} has no place in the flow"
    return max(fitting)[1]


def test_no_import_runs_against_the_flow():
    for path, tree in modules("cosim").items():
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imports(tree):
            assert not name.startswith(("cosim_plugins", "plugins")), path
            if name == "cosim":
                assert own.startswith("cosim.cli."), f"{own} imports the whole package"
            elif name.startswith("cosim.") and own != "cosim.__init__":
                assert layer(name) <= layer(own), f"{own} imports {name}"
                assert not (own.startswith("cosim.analysis") and layer(name) in SIMULATING), own


def test_built_in_plug_ins_use_only_the_public_api():
    public = {"cosim", "cosim.optimize", *(f"cosim.{name}" for name in cosim.__all__)}
    for path, tree in modules("plugins").items():
        used = {name for name in imports(tree) if name.partition(".")[0] == "cosim"}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "cosim":
                used.add(f"cosim.{node.attr}")
        assert used <= public, path


def test_help_imports_no_numerical_library():
    script = "import sys, cosim.cli; cosim.cli.main(['--help']); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "replay" in out
    assert not {"numpy", "scipy", "numba", "h5py", "matplotlib", "pydantic"} & set(out.split())


@pytest.mark.skipif(os.name != "posix", reason="the cache folders are those of POSIX")
def test_an_installed_wheel_runs_anywhere_and_compiles_once_though_read_only(folder):
    for name in ("cosim", "plugins", "scenarios"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    pip = "-m pip install --no-deps --no-build-isolation --no-index --no-compile -t site ./source"
    subprocess.run([sys.executable, *pip.split()], check=True, capture_output=True)
    assert {path.name for path in folder.glob("site/*/py.typed")} == {"py.typed"}
    assert not (folder / "site/plugins").exists()
    for package in {path.parent for path in folder.glob("site/**/*.py")}:
        (package / "__pycache__").touch()  # Not even root can now cache beside the source.
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder / "site"), "XDG_CACHE_HOME": str(folder / "cache")}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True)

    run = "run ieee37-steady -c none --set time.duration=2s --force"
    assert "Compiling" in python("-m", "cosim", *run.split()).stderr
    script = """
import sys, cosim.cli, cosim_plugins
print(cosim.__file__, cosim_plugins.__file__)
for line in sys.argv[1:]:
    assert cosim.cli.main(line.split()) == 0, line
"""
    again = python("-c", script, run, "report results/ieee37-steady.h5", "new plugin mine")
    assert again.stdout.splitlines()[0].count(str(folder / "site")) == 2
    assert "Compiling" not in again.stderr
