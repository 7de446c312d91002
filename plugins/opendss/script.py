"""Runs a .dss script on the engine, one command at a time, without its side effects."""

import re
import shutil
from pathlib import Path
from typing import Any

import cosim

from ..messages import Notes
from ..reading import read_script
from . import vocabulary
from .controls import MAX_CONTROL_ROUNDS, MAX_ITERATIONS, solve_with_controls
from .engine import engine_message
from .tokens import Token, replaced, tokens

MAX_BYTES = 100_000_000
MAX_DATA_BYTES = 2_000_000_000
MAX_DEPTH = 30
TIME_MODES = ("daily", "yearly", "duty")

_CLOCK_NOTE = "the scenario's [time] sets the clock, so these are ignored"
_SHORTEST_ABBREVIATION = 3
_SAVING_ACTIONS = ("d", "s", "z")
"""The first letters of dblsave, sngsave, save and zonedump, which write files."""
_FILE_KEYS = ("file", "csvfile", "pqcsvfile", "sngfile", "dblfile")
_LIBRARY_KEYS = ("userm", "shaftm", "dynadl")
_VARIABLE = re.compile(r"@[^.^]+")


def _full_name(word: str, known: list[str], kind: str) -> str:
    """OpenDSS takes the first name that a word abbreviates."""
    word = word.lower()
    name = word if word in known else next((k for k in known if k.startswith(word)), None)
    if name is None:
        raise cosim.InputError(f"{word[:40]!r} is not an OpenDSS {kind}. Correct or remove it")
    return name


def _find(folder: Path, name: str) -> Path:
    """The file that a script means, with either slash and in any letter case."""
    for candidate in (name, name + ".dss"):
        path = folder
        for part in Path(candidate.replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                alike = [p.name for p in path.iterdir() if p.name.lower() == part.lower()]
                part = alike[0] if len(alike) == 1 else part
            path = path / part
        if path.exists():
            return path.resolve()
    raise cosim.InputError(f"there is no {name} in {folder}. Correct the path, as a relative one")


class _PlacedError(cosim.InputError):
    """An error that already names its file and line."""


class Script:
    """Feeds the engine the commands that build and solve the circuit, and no others."""

    def __init__(self, engine: Any, notes: Notes, scratch: Path) -> None:
        """`scratch` is the engine's own folder, into which data files are copied."""
        self._engine, self._notes, self._scratch = engine, notes, scratch
        self._variables: dict[str, str] = {}
        self._copies: dict[Path, str] = {}
        self._data_bytes_left = MAX_DATA_BYTES
        self.time_mode: str | None = None
        """The last of TIME_MODES that the script chose."""
        known = engine.Executive
        self._verbs = [known.Command(i + 1).lower() for i in range(known.NumCommands)]
        self._options = [known.Option(i + 1).lower() for i in range(known.NumOptions)]
        self._folder = Path()
        self._open: list[Path] = []
        self._bytes_left = MAX_BYTES
        self.has_voltage_bases = False
        self.files_read: list[Path] = []

    def run(self, path: Path) -> None:
        from dss import DSSException

        if path in self._open or len(self._open) > MAX_DEPTH:
            raise cosim.InputError(f"{path.name} redirects to itself. Remove the loop")
        text = read_script(path, MAX_BYTES)
        self._bytes_left -= len(text)
        if self._bytes_left < 0:
            raise cosim.InputError(
                f"the scripts exceed the limit of {MAX_BYTES / 1e6:.0f} MB. Study one part"
            )
        self._open.append(path)
        self.files_read.append(path)
        self._folder = path.parent
        in_comment = False
        for number, line in enumerate(text.split("\n"), 1):
            in_comment |= line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            try:
                self._command(line)
            except _PlacedError:
                raise
            except (cosim.InputError, cosim.RunError, OSError) as error:
                raise _PlacedError(f"{path}, line {number}: {error}") from None
            except DSSException as error:
                raise _PlacedError(
                    f"{path}, line {number}: OpenDSS says: {engine_message(error)}. "
                    "Correct the script"
                ) from None
        self._open.pop()

    def solve(self) -> bool:
        """A snapshot. Returns whether it converged."""
        solution = self._engine.ActiveCircuit.Solution
        solution.MaxIterations = max(solution.MaxIterations, MAX_ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, MAX_CONTROL_ROUNDS)
        return solve_with_controls(self._engine, solution.MaxControlIterations)

    def _command(self, line: str) -> None:
        line = re.sub(r"^(\s*~)(?=\S)", r"\1 ", line.replace("\xa0", " ")).strip()
        rest = tokens(line)
        if (first := next(rest, None)) is None:
            return
        if first.key == "command":
            raise cosim.InputError("this is not an OpenDSS command. Start the line with one")
        if first.key:  # Class.name.property=value
            self._engine.Text.Command = self._harmless(line)
            return
        verb = _full_name(first.value, self._verbs, "command")
        if verb == "var":
            self._variables |= {own.key: self._expanded(own.value) for own in rest}
        if verb in vocabulary.BUILDING:
            self._engine.Text.Command = verb + self._harmless(line[first.span[1] :])
        elif verb in ("redirect", "compile", "cd"):
            if (name := next(rest, None)) is None:
                raise cosim.InputError("the command names no file. Add one")
            before, path = self._folder, self._path(name.value)
            if verb != "cd":
                self.run(path)
            self._folder = {"redirect": before, "compile": path.parent, "cd": path}[verb]
        elif verb in ("set", "solve"):
            self._set(line[first.span[1] :])
            if verb == "solve":
                self.solve()
        elif verb in vocabulary.STEPPING:
            self._notes.add(_CLOCK_NOTE, verb)
        elif verb not in vocabulary.REPORTING:
            raise cosim.InputError(f"the command {verb!r} is not run here. Comment it out with !")

    def _expanded(self, text: str) -> str:
        found = _VARIABLE.match(text)
        if not found or found[0].lower() not in self._variables:
            return text
        return self._variables[found[0].lower()] + text[found.end() :].removeprefix("^")

    def _path(self, name: str) -> Path:
        return _find(self._folder, self._expanded(name))

    def _harmless(self, text: str) -> str:
        """The properties, with data files found and without those that write a file."""
        edits = []
        for token in tokens(text):
            key, value = token.key.rpartition(".")[2], self._expanded(token.value)
            if key.startswith(_LIBRARY_KEYS) and value.lower() not in ("", "none"):
                raise cosim.InputError(f"{key} would load a program. Use a built-in model")
            saves = _abbreviates(key, "action") and value[:1].lower() in _SAVING_ACTIONS
            if saves or _abbreviates(key, "debugtrace"):
                edits.append((token.span, ""))
            elif _names_a_file(key):
                edits.append((token.value_span, self._copy(value)))
            elif "=" in value and (inner := self._array_from_file(value)):
                is_variable = value != token.value
                edits.append((token.value_span, f"({inner})" if is_variable else inner))
        return replaced(text, edits)

    def _array_from_file(self, text: str) -> str | None:
        """For the inside of mult=(file=a.csv column=2)."""
        first = next(tokens(text), None)
        if first is None or not _names_a_file(first.key):
            return None
        return replaced(text, [(first.value_span, self._copy(first.value))])

    def _copy(self, name: str) -> str:
        """A plain name for the data file: the engine's parser trips over brackets in a path."""
        path = self._path(name)
        if path not in self._copies:
            if not path.is_file():
                raise cosim.InputError(f"{path} is not a file. Correct the path")
            self._data_bytes_left -= path.stat().st_size
            if self._data_bytes_left < 0:
                limit = f"{MAX_DATA_BYTES / 1e9:.0f} GB"
                raise cosim.InputError(f"the data files exceed the limit of {limit}. Use fewer")
            self._copies[path] = f"data{len(self._copies)}"
            shutil.copyfile(path, self._scratch / self._copies[path])
            self.files_read.append(path)
        return self._copies[path]

    def _set(self, text: str) -> None:
        position = -1
        for token in tokens(text):
            if not token.value:
                break
            # A value with no name belongs to the option after the last one.
            named = token.key and _full_name(token.key, self._options, "option")
            position = self._options.index(named) if named else position + 1
            if position < len(self._options):
                self._set_option(self._options[position], token, text)

    def _set_option(self, option: str, token: Token, text: str) -> None:
        value, setting = self._expanded(token.value).strip().lower(), text[slice(*token.span)]
        if option in vocabulary.CIRCUIT_OPTIONS:
            quoted = setting.partition("=")[2] if token.key else setting
            self._engine.Text.Command = f"set {option}={self._harmless(quoted)}"
            self.has_voltage_bases |= option == "voltagebases"
        elif option == "datapath":
            try:
                self._folder = self._path(token.value)
            except cosim.InputError:
                self._notes.add("there is no such folder, so this is ignored", setting)
        elif option in ("mode", "loadshapeclass") and (mode := _time_mode(value)):
            self.time_mode = mode
            self._notes.add(_CLOCK_NOTE, setting)
        elif option in vocabulary.CLOCK_OPTIONS:
            self._notes.add(_CLOCK_NOTE, setting)
        elif not vocabulary.is_harmless(option, value):
            reason = "the circuit is read as one power flow, so these settings are ignored"
            self._notes.add(reason, setting)


def _abbreviates(key: str, full: str) -> bool:
    """By enough letters to tell it from every other property."""
    return len(key) >= _SHORTEST_ABBREVIATION and full.startswith(key)


def _names_a_file(key: str) -> bool:
    return any(_abbreviates(key, full) for full in _FILE_KEYS)


def _time_mode(value: str) -> str | None:
    return next((mode for mode in TIME_MODES if value and mode.startswith(value[:2])), None)
