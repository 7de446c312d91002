"""What `cosim new` writes."""

import keyword
import re
import sys
from pathlib import Path

from jinja2 import Environment, PackageLoader

from cosim.errors import InputError
from cosim.plugin.registry import Registry

_TEMPLATES = Environment(loader=PackageLoader("cosim.cli", "."), keep_trailing_newline=True)


def write_plugin(folder: Path, kind: str) -> str:
    """Write a package with a controller or device, named after the folder. Returns what to do."""
    name = folder.name.lower().replace("-", "_")
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) or keyword.iskeyword(name):
        raise InputError(f"{folder.name!r} cannot name a plug-in. Use a name such as my_droop")
    if (kind, name) in Registry().entries or name in ("plugins", "cosim"):
        raise InputError(f"the name {name!r} is taken. Choose another")
    module = f"cosim_{name}"
    words = {"name": name, "module": module, "cls": name.title().replace("_", "")}
    templates = {
        "pyproject.toml": "new_pyproject.jinja",
        f"{module}.py": f"new_{kind}.jinja",
        f"tests/test_{name}.py": f"new_{kind}_test.jinja",
    }
    _write({folder / path: _render(template, **words) for path, template in templates.items()})
    keys = {"plugin": name, "share": 0.5, "rating_kva": 3}
    settings = " ".join(f"--set devices.mine.{key}={value}" for key, value in keys.items())
    use = f"-c {name}" if kind == "controller" else settings
    return (
        f"Wrote the package {folder}. Edit {folder / module}.py, and then:\n"
        f"  {Path(sys.executable).stem} -m pip install -e {folder.absolute()} pytest\n"
        f"  pytest {folder}\n"
        f"  cosim run ieee37-steady -c admm {use}"
    )


def write_scenario(path: Path) -> str:
    """Write a commented scenario. Returns the next step."""
    if not path.name.strip("."):
        raise InputError(f"{path} is a folder. Name a file, such as study.toml")
    path = path if path.suffix == ".toml" else path.with_name(f"{path.name}.toml")
    _write({path: _render("new_scenario.jinja")})
    return f"Wrote {path}. Edit it, and then:\n  cosim run {path}"


def _render(template: str, **words: str) -> str:
    return _TEMPLATES.get_template(template).render(words)


def _write(texts: dict[Path, str]) -> None:
    for path in texts:
        if path.exists():
            raise InputError(f"{path} exists. Choose another name, or remove it")
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}. Choose another place"
            ) from None
