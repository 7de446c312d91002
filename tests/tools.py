"""What the tests of the kernel and the controllers share."""

import sys
from pathlib import Path

import h5py
import numpy as np

import cosim
from cosim.experiment.feeders import equipped, read_source
from cosim.scenario.checked import load_scenario

ROOT = Path(__file__).parents[1]
COSIM = [sys.executable, "-m", "cosim"]
REFERENCE = np.genfromtxt(
    Path(__file__).with_name("ieee37_reference.csv"), delimiter=",", names=True
)
"""From an independent solver that agrees with OpenDSS and power-grid-model to 2e-9 pu."""
OPTIMAL_COST = 0.312214
CHAIN = ["702", "709", "734"]

DROOP = """import cosim

class Droop(cosim.Controller):
    class Options(cosim.Options):
        kvar_per_pu: float = 2000.0

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        v = obs.voltage_pu[self.context.der_nodes]
        return cosim.Setpoints(p_kw=obs.p_available_kw, q_kvar=self.options.kvar_per_pu * (1.0 - v))

@cosim.hookimpl
def cosim_controllers() -> dict[str, type[cosim.Controller]]:
    return {"droop": Droop}
"""


def feeder_of(**table):
    scenario = load_scenario({"feeder": table})
    return equipped(read_source(scenario), scenario)


def steady_injections(feeder):
    """90% sun and half load."""
    der = np.r_[0.9 * feeder.ders.rating_kva, np.zeros(len(feeder.ders))]
    return der, 0.5 * np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]


def in_reference_order(nodes):
    return [nodes.index(f"{bus:.0f}") for bus in REFERENCE["bus"]]


def datasets(path, group="/"):
    """Every numeric dataset below a group, as bytes."""
    found = {}
    with h5py.File(path) as file:
        file[group].visititems(
            lambda name, item: (
                found.update({name: item[()].tobytes()})
                if isinstance(item, h5py.Dataset) and item.dtype.kind != "O"
                else None
            )
        )
    assert found
    return found


def probe(answer=None):
    """A controller class that keeps what it sees, and answers with `answer(self, obs)`."""

    class Probe(cosim.Controller):
        seen = []

        def step(self, obs):
            self.seen.append(obs)
            return answer(self, obs) if answer else cosim.Setpoints(self.context.rating_kva, 0.0)

    return Probe


def measured_clouds(data):
    """Four hours of measured one-second PV output and measured household load."""
    solar = {"path": str(data / "solar/cloudy_day_1s.csv"), "start": "06:00", "step": "1s"}
    return {
        "seed": 1,
        "time": {"start": "10:00", "duration": "4h"},
        "sensors": {"voltage_noise_pu": 5e-4},
        "profiles": {
            "solar": {"plugin": "csv", "normalize": "peak", **solar},
            "load": {"plugin": "csv", "path": str(data / "load/umass_by_bus_1min.csv")},
        },
    }


def delta_feeder(data, sun, load):
    """The three-wire IEEE 37 behind its transformer, with large inverters."""
    ders = [{"bus": bus, "rating_kva": 700} for bus in ("741", "740", "736", "724", "728")]
    profiles = {"solar": sun, "load": load}
    return {
        "time": {"start": "12:00"},
        "feeder": {
            "source": str(data / "feeders/37Bus/ieee37.dss"),
            "ders": ders,
            "areas": 4,
            "taps": "nominal",
        },
        "profiles": {key: {"plugin": "constant", "value": v} for key, v in profiles.items()},
    }


def last(trace, name, controller=None, rows=1):
    return trace.read(name, controller).values[-rows:]
