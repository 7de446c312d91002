"""A 0.4 kV street behind a 100 kVA station, with two branches and an open tie between them."""

from pathlib import Path

HOUSES = [f"{branch}{number}" for branch in "ab" for number in range(1, 5)]
LINES = """name,from_bus,to_bus,r_ohm,x_ohm,length_m,rating_a,open
station,head,s,0.016,0.062,10,144,
a1,s,a1,0.041,0.016,200,140,
a2,a1,a2,0.041,0.016,200,140,
a3,a2,a3,0.041,0.016,200,140,
a4,a3,a4,0.041,0.016,200,140,
b1,s,b1,0.012,0.005,60,140,
b2,b1,b2,0.012,0.005,60,140,
b3,b2,b3,0.012,0.005,60,140,
b4,b3,b4,0.012,0.005,60,140,
tie,a4,b4,0.021,0.008,100,140,yes
"""
BUSES = "bus,load_kw,load_kvar,pv_kva\nhead,,,\ns,,,\n" + "".join(f"{h},5,1.5,20\n" for h in HOUSES)
SWITCH = {"at": "12:00:10", "open": ["a1"], "close": ["tie"]}


def street(duration="20s", start="12:00", step="1s", sun=0.9, load=0.4, **sections):
    """The scenario. Its two tables are written into the working folder."""
    Path("lines.csv").write_text(LINES)
    Path("buses.csv").write_text(BUSES)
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
