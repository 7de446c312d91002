"""A study's folder. Nothing finished is ever deleted: what is out of date moves to earlier/."""

import io
import itertools
import json
import re
import shutil
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from cosim.analysis.spreadsheet import ENCODING, write_table
from cosim.analysis.studies.results import FORMAT_VERSION, MANIFEST, read_json
from cosim.errors import InputError
from cosim.study.job import Result
from cosim.trace import layout
from cosim.trace.files import (
    check_output,
    claim_unfinished,
    finished_name,
    publish,
    replace,
    uninterrupted,
    writing,
)

EARLIER = "earlier"
REPORT = "report.html"
RESULTS = (
    *(MANIFEST, REPORT, "summary.csv", "means.csv", "differences.csv"),
    *("trials.csv", "held-out.csv", "options.toml", "tuned.toml"),
)
_SCRATCH = "unfinished-"
_SCRATCH_NAME = re.compile(rf"{_SCRATCH}(\d+-\d+-)?\w{{8}}")
_CASE_FILE = re.compile(r"[0-9a-f]{12}-seed\d+\.(h5|json)")


class StudyFolder:
    """Making one only checks the place. Nothing is written before `begin`."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path.expanduser().absolute(), kind
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path} is a file. Name a folder with -o")
        if (self.path / MANIFEST).is_file():
            if (other := read_json(self.path / MANIFEST).get("kind", kind)) != kind:
                raise InputError(f"{path} holds a {other}. Choose another folder with -o")
        elif self.path.is_dir() and not all(map(_is_litter, self.path.iterdir())):
            raise InputError(f"{path} holds other files. Choose a new or an empty folder with -o")

    def begin(self, inputs: list[Path]) -> None:
        for name in RESULTS:
            check_output(self.path / name, True, inputs)
        self._write_manifest({})
        self._clear_what_the_killed_left()

    def scratch(self) -> TemporaryDirectory[str]:
        """A folder for the cases under way. Its name tells which process it belongs to."""
        prefix = f"{_SCRATCH}{_identity(psutil.Process())}-"
        return TemporaryDirectory(prefix=prefix, dir=self.path, ignore_cleanup_errors=True)

    def end(self, result: Mapping[str, Any]) -> None:
        self._write_manifest({"result": result})

    def write_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        write_table(stream := io.StringIO(), rows)
        self.write(name, stream.getvalue().encode(ENCODING, errors="replace") if rows else None)

    def write(self, name: str, content: bytes | None) -> None:
        """Write a file, or with None have none. An earlier one that differs is kept."""
        path, earlier = self.path / name, None
        if path.exists():
            if path.read_bytes() == content:
                return
            (self.path / EARLIER).mkdir(exist_ok=True)
            names = (f"{path.stem}-{number}{path.suffix}" for number in itertools.count(1))
            earlier = next(p for n in names if not (p := self.path / EARLIER / n).exists())
        with uninterrupted():
            if content is not None:
                (unfinished := claim_unfinished(path)).write_bytes(content)
                publish(unfinished, path, force=True, keep_as=earlier)
            elif earlier:
                replace(path, earlier)

    def _clear_what_the_killed_left(self) -> None:
        """Cases that were under way, and files that were half written. All can be made again."""
        scratches = [path for path in self.path.iterdir() if _SCRATCH_NAME.fullmatch(path.name)]
        abandoned = [folder for folder in scratches if not _is_in_use(folder)]
        for folder in abandoned:
            shutil.rmtree(folder, ignore_errors=True)
        if abandoned == scratches:
            for file in (*self.path.glob("*"), *self.path.glob("*/*")):
                if _is_half_written(file):
                    with suppress(OSError):
                        file.unlink()

    def _write_manifest(self, content: Mapping[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "kind": self._kind, **content}
        with writing(self.path / MANIFEST, force=True) as unfinished:
            unfinished.write_text(json.dumps(manifest), "utf-8")


class CaseStore:
    """A subfolder with NAME.h5 and NAME.json, its metrics, for each case that has run."""

    def __init__(self, study: StudyFolder, name: str, keep_traces: bool) -> None:
        self.path, self.keep_traces = study.path / name, keep_traces
        self._earlier = study.path / EARLIER

    def finished(self, name: str) -> Result | None:
        """The stored result, if every run is complete and a trace that is wanted is whole."""
        for folder in (self.path, self._earlier):
            record, trace = read_json(folder / f"{name}.json"), folder / f"{name}.h5"
            rows = record.get("rows", [])
            whole = trace.is_file() and trace.stat().st_size == record.get("trace_bytes")
            complete = rows and all(row["status"] == layout.COMPLETE for row in rows)
            if complete and (whole or not self.keep_traces):
                return Result(rows, record["warnings"])
        return None

    def hold_only(self, names: set[str]) -> None:
        """Set other cases aside, and fetch back those of these that were set aside before."""
        self.path.mkdir(exist_ok=True)
        others = [file for file in _case_files(self.path) if file.stem not in names]
        for file in others:
            self._earlier.mkdir(exist_ok=True)
            replace(file, self._earlier / file.name)
        for file in _case_files(self._earlier):
            if file.stem in names and not (self.path / file.name).exists():
                replace(file, self.path / file.name)
        if count := len({file.stem for file in others}):
            warnings.warn(
                f"{count} earlier case(s) in {self.path} are not of this study: the scenario, an "
                "input file, a plug-in or the list of cases has changed. They are left out, and "
                f"kept in {self._earlier}",
                stacklevel=2,
            )

    def put(self, name: str, result: Result, made: Path) -> None:
        """Store a result, with the trace at `made` if there is one."""
        trace, size = self.path / f"{name}.h5", None
        with uninterrupted():
            if result.rows and self.keep_traces:
                publish(made, trace, force=True)
                size = trace.stat().st_size
            made.unlink(missing_ok=True)
            with writing(trace.with_suffix(".json"), force=True) as unfinished:
                unfinished.write_text(json.dumps(vars(result) | {"trace_bytes": size}, indent=1))


def _case_files(folder: Path) -> list[Path]:
    return [file for file in folder.glob("*") if _CASE_FILE.fullmatch(file.name)]


def _is_half_written(file: Path) -> bool:
    name = (finished_name(file) or Path()).name
    return name in RESULTS or bool(_CASE_FILE.fullmatch(name))


def _is_litter(file: Path) -> bool:
    is_the_systems = file.name[0] == "." or file.name.lower() in ("desktop.ini", "thumbs.db")
    return is_the_systems or _is_half_written(file)


def _identity(process: psutil.Process) -> str:
    """A number alone would not do: in a container every run may get the same."""
    return f"{process.pid}-{process.create_time():.0f}"


def _is_in_use(scratch: Path) -> bool:
    pid = scratch.name.split("-")[1]
    try:
        process = psutil.Process(int(pid))
        is_alive = process.status() != psutil.STATUS_ZOMBIE
        return is_alive and scratch.name.startswith(f"{_SCRATCH}{_identity(process)}-")
    except (ValueError, OverflowError, psutil.Error):
        return False
