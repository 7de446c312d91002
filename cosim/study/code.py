"""The source files behind a plug-in: which to watch for changes, and which to send to workers."""

import ast
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import invalidate_caches
from importlib.util import resolve_name
from pathlib import Path

from cosim.plugin.loading import FILE_PLUGIN, import_file
from cosim.plugin.packing import is_in_a_library, plugin_packages


def source_files(modules: Iterable[str], package: str) -> dict[str, Path]:
    """These modules and what they import, as far as that is in `package` or is the user's own."""
    found: dict[str, Path] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        top = name.partition(".")[0]
        if name in found or top in ("cosim", "__main__") or not file.endswith(".py"):
            continue
        path = Path(file).absolute()
        if path.is_file() and (top == package or not is_installed(name, path)):
            found[name] = path
            waiting += _imports(name, path)
            if not is_installed(name, path):
                waiting.append(name.rpartition(".")[0])
    return dict(sorted(found.items()))


def is_installed(name: str, path: Path) -> bool:
    """Whether a worker can be expected to have this module already."""
    return is_in_a_library(path) or name.partition(".")[0] in plugin_packages()


@contextmanager
def importable(modules: dict[str, Path]) -> Iterator[None]:
    """Import these modules afresh from these files, and forget them at the end."""
    roots = [
        str(path.parents[name.count(".") + (path.name == "__init__.py")])
        for name, path in modules.items()
        if not name.startswith(FILE_PLUGIN)
    ]
    earlier = {name: sys.modules.pop(name) for name in modules if name in sys.modules}
    sys.path[:0] = roots
    invalidate_caches()
    try:
        for name, path in modules.items():
            if name.startswith(FILE_PLUGIN):
                import_file(path)
        yield
    finally:
        for root in roots:
            sys.path.remove(root)
        for name in modules:
            sys.modules.pop(name, None)
        sys.modules.update(earlier)


def _imports(name: str, path: Path) -> Iterator[str]:
    """Every name in the file's import statements that could be a module's."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = sys.modules[name].__package__
            if package or not node.level:
                parent = resolve_name("." * node.level + (node.module or ""), package)
                yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))
