"""Runs a .dss script on the engine, one command at a time, without its side effects."""

import re
from pathlib import Path
from typing import Any

import cosim

from ..reading import Notes, read_script
from .engine import engine_message

MAX_BYTES = 100_000_000
MAX_DEPTH = 30


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_BUILDING = _words("""
    new edit more m ~ select enable disable open close batchedit clear clearall var remove
    calcvoltagebases setkvbase buildy init makebuslist reprocessbuses allocateloads reconductor
    setloadandgenkv reduce""")
_REPORTING = _words("""
    save show plot export dump help about ? get panel fileedit formedit visualize summary totals
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses
    puvoltages varvalues varnames variable classes userclasses zsc zsc10 zsc012 zscrefresh ysc
    buscoords latlongcoords giscoords setbusxy interpolate rotate addbusmarker clearbusmarkers
    top vdiff nodediff nodelist di_plot comparecases yearlycurves closedi uuids relcalc pstcalc
    reset sample cleanup calcincmatrix calcincmatrix_o refine_buslevels calclaplacian comhelp
    exportoverloads exportvviolations allpceatbus allpdeatbus totalpowers _showcontrolqueue
    alignfile cvrtloadshapes wait quit""")
# Options in none of these sets concern reports, plots or other kinds of study.
_CIRCUIT_OPTIONS = _words("""
    type element class object terminal bus voltagebases loadmult genmult basefrequency
    defaultbasefrequency earthmodel longlinecorrection controlmode maxcontroliter maxiterations
    miniterations tolerance algorithm allocationfactors cfactors numallociterations
    allowduplicates keeplist reduceoption keepload zmag""")
_IGNORED_UNLESS = {"mode": "s", "loadmodel": "p", "cktmodel": "m", "year": "0", "frequency": None}

_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+)"""
_SETTING = re.compile(rf"([^\s,=]+)\s*=\s*({_VALUE})")
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_VERB = re.compile(r"(~|[^\s,=]+)\s*(=?)")
_DATA_FILE = re.compile(
    r"""\b((?:csv|pqcsv|sng|dbl)?file\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}"']+)""", re.I
)
_WRITES = re.compile(
    r"""(?<![^\s,])(?:[^\s,=]*\.)?(?:debugtrace\s*=\s*|action\s*=\s*["']?[dsz])[^\s,]*""", re.I
)
_LIBRARY = re.compile(r"""\b(userm\w*|shaftm\w*|dynadl\w*)\s*=""", re.I)


def _full_name(word: str, known: list[str], kind: str) -> str:
    """OpenDSS takes the first name that a word abbreviates."""
    word = word.lower()
    name = word if word in known else next((k for k in known if k.startswith(word)), None)
    if name is None:
        raise cosim.InputError(f"{word[:40]!r} is not an OpenDSS {kind}. Correct or remove it")
    return name


def _first_value(text: str) -> str:
    found = re.match(rf"(?:\w+\s*=\s*)?({_VALUE})", text.strip())
    if not found:
        raise cosim.InputError("the command names no file. Add one")
    return found[1][1:-1] if found[1][0] in "\"'([{" else found[1]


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

    def __init__(self, engine: Any, notes: Notes) -> None:
        self._engine, self._notes = engine, notes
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
            except (cosim.InputError, OSError) as error:
                raise _PlacedError(f"{path}, line {number}: {error}") from None
            except DSSException as error:
                raise _PlacedError(
                    f"{path}, line {number}: OpenDSS says: {engine_message(error)}. "
                    "Correct the script"
                ) from None
        self._open.pop()

    def solve(self) -> None:
        """A snapshot. OpenDSS's default numbers of iterations are too few for large feeders."""
        solution = self._engine.ActiveCircuit.Solution
        solution.MaxIterations = max(solution.MaxIterations, 200)
        solution.MaxControlIterations = max(solution.MaxControlIterations, 100)
        solution.Solve()

    def _command(self, line: str) -> None:
        code = _CODE.findall(line)[0].strip(" \t,\xa0").replace("\xa0", " ")
        if not code:
            return
        start = _VERB.match(code)
        if start is None or (start[2] and start[1].lower() == "command"):
            raise cosim.InputError("this is not an OpenDSS command. Start the line with one")
        if start[2]:  # Class.name.property=value
            self._engine.Text.Command = self._harmless(code)
            return
        verb, rest = _full_name(start[1], self._verbs, "command"), code[start.end() :]
        if verb in _BUILDING:
            self._engine.Text.Command = f"{verb} {self._harmless(rest)}"
        elif verb in ("redirect", "compile"):
            before, path = self._folder, _find(self._folder, _first_value(rest))
            self.run(path)
            self._folder = before if verb == "redirect" else path.parent
        elif verb == "cd":
            self._folder = _find(self._folder, _first_value(rest))
        elif verb in ("set", "solve"):
            self._set(rest)
            if verb == "solve":
                self.solve()
        elif verb not in _REPORTING:
            raise cosim.InputError(f"the command {verb!r} is not run here. Comment it out with !")

    def _harmless(self, text: str) -> str:
        """The properties, with data files found and without those that write a file."""
        if library := _LIBRARY.search(text):
            raise cosim.InputError(f"{library[1]} would load a program. Use a built-in model")

        def absolute(found: re.Match[str]) -> str:
            self.files_read.append(_find(self._folder, found[2].strip("\"'")))
            return found[1] + "{" + str(self.files_read[-1]) + "}"

        return _DATA_FILE.sub(absolute, _WRITES.sub("", text))

    def _set(self, text: str) -> None:
        if stray := _SETTING.sub("", text).strip(" \t,"):
            raise cosim.InputError(f"{stray[:40]!r} is not a setting. Write option=value")
        for word, value in _SETTING.findall(text):
            option = _full_name(word, self._options, "option")
            if option in _CIRCUIT_OPTIONS:
                self._engine.Text.Command = f"set {option}={value}"
                self.has_voltage_bases |= option == "voltagebases"
            elif option == "datapath":
                try:
                    self._folder = _find(self._folder, _first_value(value))
                except cosim.InputError:
                    self._notes.add(
                        "there is no such folder, so this is ignored", f"{word}={value}"
                    )
            elif option in _IGNORED_UNLESS and value[0].lower() != _IGNORED_UNLESS[option]:
                reason = "the circuit is read as one power flow, so these settings are ignored"
                self._notes.add(reason, f"{word}={value}")
