"""The part of MATLAB in which case files are written: tables, and arithmetic on their columns.

Nothing is executed. An expression is parsed with `ast`, and only the forms below are evaluated.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cosim

from ..reading import read_script

MAX_BYTES = 50_000_000

# What MATPOWER's idx_ functions return, in order: each name and its value.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 "
        "PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "sin", "cos", "tan")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan")},
}
# Python's operators for MATLAB's; its .* and ./ are written @ and % on the way.
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.MatMult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.divide,
    ast.Pow: np.power,
}
_NOT_CODE = re.compile(
    r"""^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)|%.*|\.\.\..*\n?|'.*?'|".*?\"""", re.M
)
_CONTINUED = "\v"  # A line end after "...": space to the syntax, but still counted as a line.


def _blank(found: re.Match[str]) -> str:
    if found[0][0] in "'\"":
        return "''"
    return _CONTINUED if found[0].startswith("...") else "\n" * found[0].count("\n")


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments and strings, and the line on which it starts."""
    text = _NOT_CODE.sub(_blank, text.replace(_CONTINUED, " ")).replace("\xa0", " ")
    depth, start, line = 0, 0, 1
    for mark in re.finditer(r"[\[({})\];,\n]|\Z", text):
        depth += (mark[0] in tuple("[({")) - (mark[0] in tuple("])}"))
        if not mark[0] or (depth <= 0 and mark[0] in ";,\n"):
            if statement := text[start : mark.start()].strip():
                yield line, statement
            line += _line_ends(text[start : mark.end()])
            depth, start = 0, mark.end()


def _cells(row: str) -> list[str]:
    """MATLAB reads `1 -2` as two cells, and `1 - 2` as one."""
    row = re.sub(r"\s*([*/^])\s*|\s*([-+])\s+|(\()\s+|\s+(\))", r"\1\2\3\4", row)
    return row.replace(",", " ").split()


def _parse(text: str) -> ast.expr:
    if not re.fullmatch(r"[\w\s.+\-*/^(),:\[\]]+", text, re.ASCII) or "**" in text:
        raise ValueError
    text = re.sub(r"\[([^\[\]]*)\]", lambda found: f"[{','.join(_cells(found[1]))}]", text)
    for matlab, python in ((".*", "@"), ("./", "%"), ("^", "**"), (":", "...")):
        text = text.replace(matlab, python)
    return ast.parse(" ".join(text.split()), mode="eval").body


class Case:
    """The values that a case file gives to the fields of its result."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fields: dict[str, np.ndarray] = {}
        self.unread: list[str] = []
        """The fields that hold something other than the network."""
        self._lines: dict[str, list[int]] = {}
        self._result = "mpc"
        self._variables: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        for number, (line, statement) in enumerate(_statements(read_script(path, MAX_BYTES))):
            self._line = line
            header = re.fullmatch(r"function\s+\[?(\w+)\]?\s*=\s*[\w-]+\s*(\(\s*\))?", statement)
            if header and not number:
                self._result = header[1]
            elif statement in ("return", "end", "endfunction"):
                break
            else:
                self._run(statement)

    def place(self, table: str, row: int) -> str:
        return f"{self.path}, line {self._lines[table][row]}"

    def _run(self, statement: str) -> None:
        try:
            with np.errstate(all="ignore"):
                self._assign(*(part.strip() for part in statement.partition("=")[::2]))
        except cosim.InputError as error:
            raise cosim.InputError(f"{self.path}, line {self._line}: {error}") from None
        except (ValueError, SyntaxError, LookupError, OverflowError, RecursionError, MemoryError):
            raise cosim.InputError(
                f"{self.path}, line {self._line}: {' '.join(statement.split())[:60]!r} is not "
                "understood. Remove it, or load the case in MATPOWER and write it with savecase"
            ) from None

    def _assign(self, target: str, source: str) -> None:
        field = re.match(rf"{self._result}\.(\w+)", target)
        if target == "define_constants" and not source:
            for names, values in _INDICES.values():
                self._variables.update(zip(names.split(), values, strict=True))
        elif not source or source.count("[") != source.count("]") or "=" in source:
            raise ValueError
        elif source in _INDICES and target.startswith("["):
            self._variables.update(zip(_cells(target[1:-1]), _INDICES[source][1], strict=False))
        elif field and field[1] not in ("baseMVA", "bus", "gen", "branch"):
            if not re.fullmatch(r"\[\s*\]", source):
                self.unread.append(field[1])
        elif field and field[0] == target and field[1] != "baseMVA":
            self.fields[field[1]] = self._table(field[1], source)
        elif field and field[0] == target:
            self.fields[field[1]] = self._value(_parse(source)).reshape(())
        elif target.isidentifier() and target != self._result:
            self._variables[target] = self._value(_parse(source))
        else:
            table, where = self._selection(_parse(target))
            new = self._value(_parse(source))
            if new.size > 1 and new.shape != table[where].shape:
                raise ValueError
            table[where] = new

    def _table(self, name: str, source: str) -> np.ndarray:
        if source[0] + source[-1] != "[]":
            raise ValueError
        rows: list[list[float]] = []
        self._lines[name] = []
        for text in source[1:-1].split("\n"):
            for row in filter(None, map(self._row, text.split(";"))):
                if rows and len(row) != len(rows[0]):
                    raise cosim.InputError(
                        f"this row has {len(row)} cells and the first has {len(rows[0])}. "
                        "Give every row the same columns"
                    )
                rows.append(row)
                self._lines[name].append(self._line)
            self._line += 1 + _line_ends(text)
        return np.array(rows, ndmin=2)

    def _row(self, text: str) -> list[float]:
        try:
            return [float(cell) for cell in text.split()]
        except ValueError:
            return [self._cell(cell) for cell in _cells(text)]

    def _cell(self, text: str) -> float:
        try:
            if re.fullmatch(r"[-+]?[\d.]+", text):
                return float(text)
            return self._value(_parse(text)).item()
        except (ValueError, SyntaxError, LookupError):
            raise cosim.InputError(f"{text[:40]!r} is not a number. Write one") from None

    def _selection(self, node: ast.expr) -> tuple[np.ndarray, Any]:
        """The table and the index that `mpc.table(rows, columns)` means."""
        match node:
            case ast.Call(ast.Attribute(ast.Name(self._result), name), [_, _] as axes, []):
                table, index = self.fields[name], []
                for axis, size in zip(axes, table.shape, strict=True):
                    every = np.arange(1, size + 1)
                    is_colon = isinstance(axis, ast.Constant) and axis.value is ...
                    chosen = every if is_colon else self._value(axis).ravel()
                    if not np.isin(chosen, every).all():
                        raise ValueError
                    index.append(chosen.astype(int) - 1)
                return table, np.ix_(*index)
        raise ValueError

    def _value(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.array(float(number))
            case ast.Name(name):
                return np.array(self._variables[name], float)
            case ast.List(items):
                return np.array([[self._value(item).item() for item in items]])
            case ast.Attribute(ast.Name(self._result), name):
                return self.fields[name].copy()
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(_, ast.Pow(), ast.BinOp(op=ast.Pow())):
                raise ValueError  # The two languages group a^b^c differently.
            case ast.BinOp(left, operator, right):
                a, b, kind = self._value(left), self._value(right), type(operator)
                of_matrices = {
                    ast.Mult: a.size > 1 and b.size > 1,
                    ast.Div: b.size > 1,
                    ast.Pow: a.size > 1 or b.size > 1,
                }
                if of_matrices.get(kind) or (a.size > 1 and b.size > 1 and a.shape != b.shape):
                    raise ValueError
                return np.asarray(_OPERATORS[kind](a, b))
            case ast.Call(ast.Name(name), [argument], []):
                return np.asarray(_FUNCTIONS[name](self._value(argument)))
        table, where = self._selection(node)
        return table[where]
