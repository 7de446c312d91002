"""Paths on their way between machines, whose systems may differ."""

import io
import pickle
import re
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any

import cloudpickle


def pure(path: PurePath) -> PurePath:
    """The same path, as an object that every system can hold."""
    return PureWindowsPath(path) if isinstance(path, PureWindowsPath) else PurePosixPath(path)


def mirrored(path: PurePath, folder: Path) -> Path:
    """Where a worker on another machine keeps its copy of a file."""
    if not path.is_absolute():
        return Path(*path.parts)
    return folder.joinpath(*re.findall(r"\w[\w.$ -]*", path.anchor), *path.parts[1:])


def dumps(value: Any) -> bytes:
    """Pickle it so that any system can load it. Paths of another system arrive as pure ones."""
    _Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Path):
            return _arrived, (pure(value),)
        return super().reducer_override(value)


def _arrived(path: PurePath) -> PurePath:
    return Path(path) if type(path) is type(PurePath()) else path
