"""A study's folder. Nothing finished is ever deleted: what is out of date moves to earlier/."""

import io
import itertools
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.analysis.spreadsheet import ENCODING, write_table
from cosim.analysis.studies.results import FORMAT_VERSION, MANIFEST, read_json
from cosim.errors import InputError
from cosim.study.job import Result
from cosim.trace import layout
from cosim.trace.files import publish, uninterrupted, writing

EARLIER = "earlier"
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
        elif self.path.is_dir() and any(f.name[0] != "." for f in self.path.iterdir()):
            raise InputError(f"{path} holds other files. Choose a new or an empty folder with -o")

    def begin(self) -> None:
        self._write_manifest({})

    def end(self, result: Mapping[str, Any]) -> None:
        self._write_manifest({"result": result})

    def write_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        write_table(stream := io.StringIO(), rows)
        self.write(name, stream.getvalue().encode(ENCODING, errors="replace") if rows else None)

    def write(self, name: str, content: bytes | None) -> None:
        """Write a file, or with None have none. An earlier one that differs is kept."""
        path = self.path / name
        if path.exists():
            if path.read_bytes() == content:
                return
            (self.path / EARLIER).mkdir(exist_ok=True)
            names = (f"{path.stem}-{number}{path.suffix}" for number in itertools.count(1))
            path.rename(next(p for n in names if not (p := self.path / EARLIER / n).exists()))
        if content is not None:
            with writing(path, force=True) as unfinished:
                unfinished.write_bytes(content)

    def _write_manifest(self, content: Mapping[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "kind": self._kind, **content}
        with writing(self.path / MANIFEST, force=True) as unfinished:
            unfinished.write_text(json.dumps(manifest))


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
            file.replace(self._earlier / file.name)
        for file in _case_files(self._earlier):
            if file.stem in names and not (self.path / file.name).exists():
                file.replace(self.path / file.name)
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
