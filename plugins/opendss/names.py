"""The names of elements, such as line.sw1, and of conductors, such as 671.2."""

import re

_SIMPLE_NAME = re.compile(r"[a-z0-9_-]+")
_CODED = "coded~"


def coded(name: str) -> str:
    """A name that any command can hold, whatever its owner called the bus or element."""
    return name if _SIMPLE_NAME.fullmatch(name) else _CODED + name.encode().hex()


def decoded(text: str) -> str:
    return re.sub(f"{_CODED}([0-9a-f]+)", lambda found: bytes.fromhex(found[1]).decode(), text)


def bus_of(conductor: str) -> str:
    return conductor.rpartition(".")[0]


def number_of(conductor: str) -> int:
    return int(conductor.rpartition(".")[2])


def kind_of(element: str) -> str:
    """Its class, in lower case."""
    return element.partition(".")[0].lower()


def short_name(element: str) -> str:
    """Without its class, in lower case."""
    return element.partition(".")[2].lower()


def coded_element(element: str) -> str:
    return f"{kind_of(element)}.{coded(short_name(element))}"


def coded_conductor(conductor: str) -> str:
    return f"{coded(bus_of(conductor))}.{number_of(conductor)}"
