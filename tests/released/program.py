"""A user's program, written against the API of release 0.1.0 (commit 18aac05). Never edit it.

It has a plug-in of every kind, and calls every public function. Run as a script with that release,
it prints what `expected.json` holds.
"""

import json
import os
import tempfile
from pathlib import Path

import numpy as np

import cosim

BUNDLED = (
    "ieee37-all",
    "ieee37-day",
    "ieee37-steady",
    "paper-areas",
    "paper-head-power",
    "paper-voltage",
)


class Ladder(cosim.FeederReader):
    class Options(cosim.Options):
        ohms: cosim.FilePath

    @classmethod
    def accepts(cls, source):
        return isinstance(source, Path) and source.suffix == ".ladder"

    def read(self):
        names = cosim.read_text(self.context.source).split()
        y = 4.8**2 * 1000 / complex(cosim.read_text(self.options.ohms))
        matrix, count = np.array([[y, -y], [-y, y]]), len(names)
        return cosim.Feeder.build(
            conductors=names,
            branches=[cosim.Branch([k, k + 1], matrix, 400.0) for k in range(count - 1)],
            slack={0: self.context.slack_pu or 1.0},
            nodes=cosim.Nodes(names=names, plus=range(count)),
            loads=cosim.Loads(names=["mill", "farm"], plus=[1, 3], p_kw=[300, 100], q_kvar=40),
            ders=cosim.Inverters(names=["roof", "field"], plus=[2, 3], rating_kva=[600, 900]),
            boundaries=[names[1]],
        )


class Ripple(cosim.Profile):
    class Options(cosim.Options):
        cycle: cosim.Duration = 40.0
        peak: cosim.ClockTime = 43_200.0

    def values(self, time_s):
        context = self.context
        assert context.start_s <= time_s[0] and time_s[-1] <= context.last_s
        assert len(context.buses) == len(context.position_m) == len(context.devices)
        stream = context.stream("ripple", len(context.devices))
        noise = stream.normal(round(time_s[0] / context.step_s), len(time_s))
        wave = np.cos(2 * np.pi * (time_s - self.options.peak) / self.options.cycle)
        return {"solar": 0.85, "load": 0.5}[context.quantity] + 0.05 * wave[:, None] + 0.01 * noise


class Blend(cosim.Grid):
    """Halfway between the exact and the linear solution."""

    has_memory = False

    def setup(self):
        self.flow = cosim.PowerFlow(self.context.feeder)
        self.model = cosim.LinearModel(self.context.feeder)
        self.voltage = "an attribute of its own"

    def solve(self, time_s, der, load):
        exact = self.flow.solve(der, load)
        self.model.linearize(self.flow.voltage)
        return (exact + self.model.solve(0.99 * der, load)) / 2


class Counting(Blend):
    has_memory = True

    def solve(self, time_s, der, load):
        self.record("hours", time_s / 3600, "h")
        return super().solve(time_s, der, load)


@cosim.compiled
def excess(voltage, limit):
    return np.maximum(voltage - limit, -0.002)


@cosim.compiled_in_place
def integrate(total, rate):
    for k in range(len(total)):
        total[k] = max(0.0, total[k] + rate[k])


class Integral(cosim.Controller):
    class Options(cosim.Options):
        gain: float = 900.0

    tuning = {"gain": (100.0, 2000.0)}

    def setup(self):
        self.absorbed = np.zeros(len(self.context.ders))

    def step(self, obs):
        context = self.context
        over = excess(obs.voltage_pu[context.der_nodes], context.limits.v_max_pu)
        integrate(self.absorbed, self.options.gain * context.period_s * over)
        ages = obs.voltage_age_s.max() + obs.der_age_s.max() + obs.head_age_s
        self.record("ages", ages + context.delay_s + context.loss, "s")
        self.record("absorbed", self.absorbed, units="kvar")
        return cosim.Setpoints(p_kw=obs.p_available_kw, q_kvar=-self.absorbed)


class Solver(cosim.Controller):
    local = True

    def step(self, obs):
        context, model, cost = self.context, self.context.model, self.context.cost
        base, count = cost.base_kva, len(context.ders)
        assert model.voltage_norm == model.voltage.norm and model.largest_kva == 900
        assert len(model.head) == 2 * count and len(model.no_load_pu) == len(context.nodes)
        assert isinstance(obs.head_p_kw, float) and context.rng.random() < 1
        rest = obs.voltage_pu - model.voltage @ np.r_[obs.der_p_kw, obs.der_q_kvar]
        x = base * cosim.dispatch(
            target=np.r_[obs.p_available_kw / base, np.zeros(count)],
            weight=np.repeat([cost.curtailment, cost.reactive], count),
            l1=cost.reactive_l1,
            available=obs.p_available_kw / base,
            rating=context.rating_kva / base,
            rows=base * model.voltage.toarray(),
            low=context.limits.v_min_pu - rest,
            high=context.limits.v_max_pu - rest,
            penalty=np.full(len(rest), 1e4),
        )
        return cosim.Setpoints(x[:count], x[count:])


class Gossip(cosim.Agent):
    def setup(self):
        self.share = 0.0

    def step(self, obs):
        area, ties = self.area, len(obs.tie_p_kw)
        assert area.export_by_der.shape == (2 * ties, 2 * len(self.context.ders))
        assert area.voltage_by_import.shape == (len(obs.voltage_pu), 2 * ties)
        assert (obs.head_p_kw is None) == (area.name != "head")
        for boundary in area.boundaries:
            self.send(boundary.neighbours, obs.voltage_pu.max())
        heard = [m.payload for m in self.inbox if isinstance(m, cosim.Message)]
        worst = max([obs.voltage_pu.max(), *heard])
        self.share = min(max(self.share + worst - self.context.limits.v_max_pu, 0), 1)
        self.record("flow", float(obs.tie_p_kw.sum() + obs.tie_q_kvar.sum()), "kW")
        return cosim.Setpoints(self.context.rating_kva, -self.share * self.context.rating_kva)


@cosim.hookimpl
def cosim_controllers():
    return {"integral": Integral, "solver": Solver, "gossip": Gossip}


@cosim.hookimpl
def cosim_grids():
    return {"blend": Blend, "counting": Counting}


@cosim.hookimpl
def cosim_profiles():
    return {"ripple": Ripple}


@cosim.hookimpl
def cosim_feeder_readers():
    return {"ladder": Ladder}


SCENARIO = """
seed = 4
time = { start = "12:00", duration = "1min", step = "500ms" }
feeder = { source = "a.ladder", ohms = "ohms.txt", slack_pu = 1.02, ders = [DER] }
grid = { plugin = "counting" }
limits = { v_min_pu = 0.94, v_max_pu = 1.045 }
cost = { base_kva = 500, curtailment = 2.0, reactive = 0.5, reactive_l1 = 0.05 }
sensors = { voltage_noise_pu = 2e-4, power_noise_kw = 0.5 }
network = { delay = "1s", jitter = "1s", loss = 0.1, outages = [OUTAGE] }
record = { every = "1s" }
optimum = { every = "20s" }

[profiles]
solar = { plugin = "ripple" }
load = { plugin = "ripple", cycle = "25s", peak = "12:00:10" }
head_setpoint = { plugin = "schedule", points = [["12:00:30", -700], ["12:01", -700]] }

[controllers]
integral = { plugin = "integral", period = "1s" }
solver = { plugin = "solver", period = "5s" }
gossip = { plugin = "gossip" }
admm = { plugin = "proximal_admm" }
areas = { plugin = "multi_area_admm" }
smoothing = { plugin = "double_smoothing" }
""".replace("DER", '{ bus = "b", rating_kva = 200 }').replace(
    "OUTAGE", '{ start = "12:00:20", duration = "5s", areas = ["c"] }'
)


def own_plug_ins():
    """Work in the present folder, and return the numbers that came of it."""
    for name, text in {"a.ladder": "a b c d", "ohms.txt": "0.5+0.4j", "s.toml": SCENARIO}.items():
        Path(name).write_text(text)
    plugins = [__file__]
    trace = cosim.run("s.toml", "s.h5", plugins=plugins, seed=5, jobs=1, progress=lambda *_: None)
    found = {row["controller"]: row for row in cosim.compare(cosim.load("s.h5"))}
    assert cosim.replay("s.h5", "again.h5", add=["volt_var"], plugins=plugins).exact
    last = {
        name: float(trace.read(name, label, start="12:00:58").values.sum())
        for name, label in {
            "ages": "integral",
            "absorbed": "integral",
            "flow": "gossip",
            "hours": "solver",
            "measured_voltage_pu": "admm",
            "measured_der_p_kw": "admm",
            "measured_tie_q_kvar": "areas",
            "command_q_kvar": "smoothing",
        }.items()
    }
    cosim.plot(trace, "voltage", "voltage.png", controllers=["integral"], nodes="d")
    assert "Comparison" in cosim.report(trace).read_text("utf-8")
    assert cosim.format_clock(43_201) in cosim.export(trace, series="cost").read_text("utf-8")

    common = {"plugins": plugins, "overrides": {"grid.plugin": "blend"}, "jobs": 1}
    vary = {"network.loss": [0.0, 0.3]}
    study = cosim.sweep("s.toml", "sweep", vary=vary, seeds=2, controllers=["integral"], **common)
    tuning = cosim.tune(
        "s.toml",
        "tuning",
        budget=3,
        seeds=1,
        held_out_seeds=1,
        cost_ceiling=10.0,
        controllers=["integral"],
        **common,
    )
    assert tuning.cost_ceiling == 10
    return found | {"last": last, "sweep": study.means[1], "tuning": tuning.options["integral"]}


def bundled(name):
    return {row["controller"]: row for row in cosim.run(name, f"{name}.h5").metrics()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        results = {"own plug-ins": own_plug_ins()} | {name: bundled(name) for name in BUNDLED}
        os.chdir(Path.home())
    print(json.dumps(results, indent=1))
