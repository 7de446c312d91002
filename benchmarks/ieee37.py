"""A closed-loop step on IEEE 37, beside each peer's."""

import time
from functools import partial
from statistics import median

import cosim
from benchmarks import peers
from benchmarks.work import (
    Recorded,
    Smoothing,
    require_agreement,
    scenario,
    show,
    step_and_setup_s,
    timed_run,
)

REPEATS = 9
STEPS = 14_400
PEERS = {
    "NumPy script": (peers.numpy_script, 7200),
    "OpenDSS, C calls": (peers.opendss, 7200),
    "OpenDSSDirect": (partial(peers.opendss, wrappers=True), 3600),
    "power-grid-model": (peers.power_grid_model, 1000),
    "pandapower": (peers.pandapower, 60),
}


class NumpyController(cosim.Controller):
    """The peers' own controller, as a user's plug-in."""

    def setup(self) -> None:
        context, k = self.context, self.context.model.voltage
        self._inner = Smoothing(k.toarray(), k.norm, context.rating_kva, context.limits.v_max_pu)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        return cosim.Setpoints(*self._inner.step(obs.voltage_pu, obs.p_available_kw))


class IdleAgent(cosim.Agent):
    """Computes and sends nothing: what four agents cost the framework alone."""

    def setup(self) -> None:
        self._unlimited = cosim.Setpoints(self.context.rating_kva, 0 * self.context.rating_kva)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        return self._unlimited


def _controller_alone(work: Recorded) -> float:
    controller, measured = work.controller(), work.voltage + work.noise
    started = time.perf_counter()
    for v, available in zip(measured, work.available, strict=True):
        controller.step(v, available)
    return (time.perf_counter() - started) / len(measured)


def report() -> None:
    work = Recorded(timed_run(scenario("2h"), "double_smoothing")[1])
    own = {name: name for name in ("proximal_admm", "double_smoothing", "multi_area_admm")}
    others = {"user's NumPy controller": NumpyController, "none": "none", "idle agents": IdleAgent}
    contenders = own | others
    timed_run(scenario("1min"), list(contenders.values()))  # Compile, or load what is compiled.
    seconds: dict[str, list[float]] = {name: [] for name in [*PEERS, *contenders, "alone"]}
    difference = {}
    for _ in range(REPEATS):  # In turns, so that a busy moment of the machine hits all alike.
        for name, (plant, steps) in PEERS.items():
            step_s, difference[name] = work.loop(plant(work.feeder), steps)
            seconds[name].append(step_s)
        for name, controller in contenders.items():
            seconds[name].append(step_and_setup_s(STEPS, controller)[0])
        seconds["alone"].append(_controller_alone(work))

    us = {name: 1e6 * median(times) for name, times in seconds.items()}
    show(
        "IEEE 37: the peers, with double smoothing in NumPy and nothing stored",
        ["Peer", "µs a step", "Differs by, pu"],
        [[name, f"{us[name]:.1f}", require_agreement(name, difference[name])] for name in PEERS],
    )
    show(
        "IEEE 37: cosim on one core, full trace written, and how many times faster it is",
        ["Controller", "µs a step", *PEERS],
        [
            [name, f"{us[name]:.1f}", *(f"{us[peer] / us[name]:.1f}" for peer in PEERS)]
            for name in contenders
        ],
    )
    rest = us["user's NumPy controller"] - us["alone"]
    shares = ", ".join(f"{rest / us[peer]:.0%} of {peer}" for peer in PEERS)
    print(
        f"\nThe user's controller takes {us['alone']:.1f} µs alone. All else takes {rest:.1f} µs:"
    )
    print(shares)
