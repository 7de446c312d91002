"""The units that a header states, as far as they bear on a profile's quantity."""

import re

_POWER = r"[kmg]?(?:wh?|vah?)(?:/m\^?[2²]|m2)?|[km]varh?|(?<=[\[(])(?:varh?|kv)(?=[\])])"
_UNITS = {
    "slack": r"kv|volts?",
    "price": r"mwh|¢|cents?|ct|pence|[öø]re|rp|[cp](?= ?/| per)",
}
"""For the quantities that are no power."""
_NO_POWER = re.compile(
    r"(?:current|(?<![a-z])i(?![a-z]))[^(\[]*[\[(](k?a)[\])]|(?<![a-z])(amp(?:ere)?s?)(?![a-z])"
    r"|(?:voltage|(?<![a-z])[uv](?![a-z]))[^(\[]*[\[(](v)[\])]"
)
"""A meter's other columns. A bare "(A)" may name a phase."""
_FACTOR = re.compile(r"[\[(](10+|0[.,]0*1) ?[km]?w[\])]|(?<![a-z])[x×*] ?10+\b|(?<=  )10+ kw$")
"""As in "P (0.1 kW)" or "kW x 1000"."""
_RELATIVE = re.compile(r"(?<![a-z])(p\.?u|share|multipl\w+|factor|normali[sz]ed|fraction)(?![a-z])")


def unit_in(text: str, quantity: str) -> list[str]:
    """The units in a header that bear on this quantity, in lower case."""
    text = re.sub(r"(?<=[a-z]{2})(?=[kKM]W)", " ", text).lower()
    text = re.sub(r"(?:(k)ilo|(m)ega|(?<![a-z]))watts?([- ]?(h)ours?)?", r"\1\2w\4", text)
    pattern = rf"(?<![a-z\d])(?:{_UNITS.get(quantity, _POWER)}|per ?cent)(?![a-z\d])|%"
    if factor := _FACTOR.search(text):
        return [factor[0].strip("[]() ")]
    beside_no_number = re.findall(pattern, re.sub(r"\d [a-z]+", "", text))
    units = beside_no_number or re.findall(pattern, text)
    if not units and quantity not in _UNITS and (other := _NO_POWER.search(text)):
        units = [other[other.lastindex or 0]]
    return list(dict.fromkeys(units))


def is_relative(text: str) -> bool:
    """Whether a header says that its column has no unit, whatever a title says of others."""
    return bool(_RELATIVE.search(text.lower()))
