"""Validated option tables, for scenario sections and plug-ins alike."""

import re
import reprlib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, PlainSerializer, ValidationInfo

from cosim.clock import format_clock, format_duration, parse_clock, parse_duration
from cosim.errors import InputError, suggest

_SHORT = reprlib.Repr()
"""Shows only the start of a long value."""
_SHORT.maxstring, _SHORT.maxlevel = 80, 2
_ESCAPES = {"\b": r"\b", "\f": r"\f", "\n": r"\n", "\r": r"\r", "\t": r"\t"}


def find_file(path: Path, folder: Path) -> Path:
    """The absolute path of a file that a scenario in `folder` names."""
    found = folder / path.expanduser()
    if not found.exists():
        found = folder / str(path).replace("\\", "/")
    if not found.exists() and (escapes := sorted(set(str(path)) & _ESCAPES.keys())):
        written = str(path).translate(str.maketrans(_ESCAPES))
        raise InputError(
            f"between double quotes, {_ESCAPES[escapes[0]]} in a path is an escape. "
            f"Write it in single ones, as '{written}'"
        )
    if not found.exists():
        raise InputError(
            f"there is no file {found}. Correct the path, which is relative to the scenario file"
        )
    return found.resolve()


def _find_file(path: Path, info: ValidationInfo) -> Path:
    return find_file(path, (info.context or {}).get("folder", Path.cwd()))


Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
"""Written "30s" or "1h30min"; holds seconds. Give a default in seconds."""

PositiveDuration = Annotated[Duration, pydantic.Field(gt=0)]

ClockTime = Annotated[float, BeforeValidator(parse_clock), PlainSerializer(format_clock)]
"""Written "HH:MM[:SS]"; holds seconds since midnight of the first day."""

FilePath = Annotated[Path, AfterValidator(_find_file)]
"""Written relative to the scenario file; holds an absolute path that exists."""

Name = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
"""Of a bus, a branch or the like. A whole number needs no quotes."""

Names = Annotated[
    tuple[Name, ...], BeforeValidator(lambda names: [names] if type(names) in (str, int) else names)
]
"""A list of them. One alone needs no brackets."""


class Options(pydantic.BaseModel):
    """Base of every table of options: frozen, finite, and closed to unknown keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _no_truth_values_as_numbers(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool):
            declared = cls.model_fields[str(info.field_name)].annotation
            kinds = {declared, *typing.get_args(declared)}
            if bool not in kinds and kinds & {int, float}:
                raise ValueError(f"{str(value).lower()} is not a number. Write a number")
        return value


T = TypeVar("T", bound=Options)


def validate(
    model: type[T], table: Mapping[str, Any], key: str, folder: Path, siblings: tuple[str, ...] = ()
) -> T:
    """Check the table at `key` against `model`. `siblings` are other keys allowed beside it."""
    try:
        return model.model_validate(table, context={"folder": folder})
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the useful half.
        problems = error.errors()
        unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
        messages = [_explain(model, problem, key, siblings) for problem in unknown or problems]
        raise InputError("\n".join(messages[:5])) from None


def _explain(model: type[Options], problem: Any, key: str, siblings: tuple[str, ...]) -> str:
    path = problem["loc"]
    place = key + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    if problem["type"] == "extra_forbidden":
        known = [*_table_at(model, path[:-1]).model_fields, *(siblings if len(path) == 1 else ())]
        message = f"unknown key. {suggest(str(path[-1]), known)}"
    elif problem["type"] == "missing":
        message = "this is required. Add it"
    elif problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "too_long":
        count, limit = len(problem["input"]), problem["ctx"]["max_length"]
        message = f"there are {count:,}, and the limit is {limit:,}. Remove some"
    elif problem["type"] == "too_short" and not problem["input"]:
        message = "this is empty. Give at least one"
    elif problem["type"] in ("model_type", "dict_type"):
        message = f"should be a table of keys, not {_SHORT.repr(problem['input'])}"
    elif problem["type"] in ("tuple_type", "list_type"):
        message = _not_a_list(model, problem, place.lstrip("."))
    else:
        message = f"{problem['msg'].removeprefix('Input ')}, not {_SHORT.repr(problem['input'])}"
    return f"{place.lstrip('.')}: {message}"


def _not_a_list(model: type[Options], problem: Any, place: str) -> str:
    *outer, name = problem["loc"]
    field = _table_at(model, tuple(outer)).model_fields.get(name)
    if field and _table_in(field.annotation) and isinstance(problem["input"], Mapping):
        heading = re.sub(r"\[\d+\]", "", place)
        return (
            f"should be a list of tables, even if there is only one. Head each with [[{heading}]], "
            "in double brackets, or write [{ ... }] in place of { ... }"
        )
    return f"should be a list in square brackets, not {_SHORT.repr(problem['input'])}"


def _table_at(model: type[Options], path: tuple[str | int, ...]) -> type[Options]:
    """The nested table that `path` leads to."""
    for part in path:
        if isinstance(part, str) and part in model.model_fields:
            model = _table_in(model.model_fields[part].annotation) or model
    return model


def _table_in(annotation: object) -> type[Options] | None:
    if isinstance(annotation, type) and issubclass(annotation, Options):
        return annotation
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)
