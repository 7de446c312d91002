"""What people call time zones, in stamps, headers and titles."""

import re

from ..time_units import HOUR_MS
from .zones import OFFSET, fixed_zone, usual_offsets

_HOURS_AHEAD = {
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt",
    -4: "edt ast", -3.5: "nst", -3: "adt brt ast", -2.5: "ndt", 0: "z utc gmt wet",
    1: "cet mez west bst wat ist", 2: "cest mesz eet sast ist", 3: "eest msk eat idt ast",
    5: "pkt", 5.5: "ist", 8: "cst awst hkt sgt", 9: "jst kst", 9.5: "acst", 10: "aest",
    10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
ABBREVIATIONS = {
    name: [round(h * HOUR_MS) for h, others in _HOURS_AHEAD.items() if name in others.split()]
    for names in _HOURS_AHEAD.values()
    for name in names.split()
}
"""The offsets that each may mean. The table is our own so that every machine reads it alike."""
_WITH_SUMMER_TIME = {
    "Europe/Berlin": "cet.cest|mez.mesz",
    "Europe/Athens": "eet.eest",
    "Europe/Lisbon": "wet.west",
    "Europe/London": "gmt.bst",
    "America/New_York": "est.edt|ept|et|eastern( prevailing)? time",
    "America/Chicago": "cst.cdt|cpt|ct|central( prevailing)? time",
    "America/Denver": "mst.mdt|mpt|mountain( prevailing)? time",
    "America/Los_Angeles": "pst.pdt|ppt|pt|pacific( prevailing)? time",
    "Australia/Sydney": "aest.aedt",
}
REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"


def zone_named_in(text: str) -> str | list[int] | None:
    """From a header such as "Time (UTC)": a name that `zone` takes; or else the offsets that may
    be meant by a name such as CET, which people use with summer time and without."""
    if found := re.search(REGION, text):
        return found[0]
    if found := re.search(rf"(?:UTC|GMT|\(|\[|^){OFFSET}(?![\d.])(\) \w)?", text, re.I):
        name = f"{found[1]}{found[2]:0>2}:{found[3] or '00'}".replace("−", "-")
        is_loose = found[4] or "local" in text.lower()  # Windows says "(UTC+01:00) Berlin".
        return list(usual_offsets(name, 0)) if is_loose else name
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    words = re.findall(r"[a-z]+", re.sub("(utc|gmt)", r" \1 ", spaced.lower()))
    for name, pattern in _WITH_SUMMER_TIME.items():
        if re.search(rf"\b({pattern})\b", " ".join(words)):
            return name
    named = [word for word in words if word in ABBREVIATIONS and word != "z"]
    return next(("UTC" if word in ("utc", "gmt") else ABBREVIATIONS[word] for word in named), None)


def which_zone(name: str, offsets_ms: list[int]) -> str:
    """The message for a name that is ambiguous."""
    choices = " or ".join(f'"{fixed_zone(ms)}"' for ms in offsets_ms)
    return f"{name} may mean several offsets. Set file_timezone = {choices}"
