"""Recognising units, wherever they are written."""

import re
from collections.abc import Iterator
from itertools import pairwise

Titles = tuple[tuple[str, ...], ...]

_POWER = r"[kmg]?(?:wh?|wp|vah?|varh?)"
_OTHER = (
    r"[kmµμu]?(?:v|a|m|s|ohms?|[ωΩ])|p\.?u\.?|hz|(?:°|deg\.? ?)[cf]?|degrees?"
    r"|h|hrs?|hours?|mins?|secs?|seconds?|%|percent"
    r"|(?:kilo|mega)?(?:watt|volt|amp|ampere|metre|meter|siemen)s?|ft|feet|mi|miles?|hpa|mbar"
)
_MONEY = r"[$€£¥]|eur|usd|gbp|chf|aud|cad|[dns][koe]k|¢|cents?|ct|pence"
UNIT = rf"(?:{_POWER}|{_OTHER}|{_MONEY})(?: ?/ ?[a-z]+\^?[2²]?)?"
_UNITS_CELL = re.compile(
    rf"|-+|[\[(].*[\])]|{UNIT}|units?:?|[dmyhst]{{2,4}}([-./: ]+[dmyhst]{{1,4}})+|utc"
    r"|ts|rn|avg|smp|tot|max|counter|analog",  # Campbell's and SMA's loggers describe columns so.
    re.I,
)
_UNIT_IN_TITLE = re.compile(
    rf"(?:\b(?:units?|unité?e?|einheit|uom|in|en)\b[\s:=;]+|[\[(]|^)"
    rf"({_POWER}(?:/m\^?[2²])?|[a-z$€£¢]+/[km]wh|kv|(?:ohms?|[ωΩ])/\w+|%|per ?cent|p\.?u\.?)"
    r"(?![\w/])(?![\])]?[\s:=;]*[-+]?\d)",
    re.I,
)
_UNIT_MENTIONED = re.compile(
    r"(?<!\d[ ;])(?<![\w.-])((?:[a-z$€£]+/)?[kmg](?:wh?|var|va))\b(?![\])]?[\s:=;]*[-+]?\d)", re.I
)
UNIT_HEADER = re.compile(r"(eng(ineering)? ?)?units?( of measure(ment)?)?|uom|unité?e?|einheit")


def is_unit(cell: str) -> bool:
    """Whether a row of units may hold this."""
    return bool(_UNITS_CELL.fullmatch(cell))


def unit_in_titles(titles: Titles) -> str:
    """The unit in "Values in kW" or "Unit: W", but not that in "Rating (kW): 5" or "5 kW roof"."""
    for title in titles:
        if found := _UNIT_IN_TITLE.search(";".join(title)):
            return found[1]
    for label, cell in labelled(titles):
        if UNIT_HEADER.fullmatch(label.lower()) and re.fullmatch(UNIT, cell, re.I):
            return cell
    return ""


def unit_mentioned(titles: Titles) -> str:
    """Less surely, that in "Head power, MW"."""
    found = (_UNIT_MENTIONED.search(";".join(title)) for title in titles)
    return next((match[1] for match in found if match), "")


def labelled(titles: Titles) -> Iterator[tuple[str, str]]:
    """Each cell with the one below it, for titles may be a small table of their own."""
    for labels, below in pairwise(titles):
        yield from zip(labels, below, strict=False)
