"""A 0.4 kV street behind a 100 kVA station, with two branches and an open tie between them."""

from importlib.resources import files
from pathlib import Path

HOUSES = [f"{branch}{number}" for branch in "ab" for number in range(1, 5)]
SWITCH = {"at": "12:00:10", "open": ["a1"], "close": ["tie"]}


def street(duration="20s", start="12:00", step="1s", sun=0.9, load=0.4, **sections):
    """The scenario. The bundled tables are copied into the working folder."""
    for table in ("lines.csv", "buses.csv"):
        Path(table).write_text((files("cosim_plugins.feeders") / f"street_{table}").read_text())
    feeder = {"source": "lines.csv", "buses": "buses.csv", "base_kv": 0.4, "slack_bus": "head"}
    constant = {"solar": sun, "load": load}
    scenario = {
        "time": {"start": start, "duration": duration, "step": step},
        "feeder": feeder | {"slack_pu": 1.02},
        "cost": {"base_kva": 20},
        "profiles": {key: {"plugin": "constant", "value": v} for key, v in constant.items()},
        "controllers": {"none": {"plugin": "none"}},
    }
    for key, section in sections.items():
        scenario[key] = scenario[key] | section if key in scenario else section
    return scenario
