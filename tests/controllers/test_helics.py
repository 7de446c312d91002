"""Against real brokers and federates in other processes, all on 127.0.0.1."""

import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from street import street
from tools import ROOT, datasets

import cosim
from cosim_plugins.controllers import helics, helics_federation

EXAMPLE = (ROOT / "examples/helics_federate.py").read_text("utf-8")
READING = "    voltage_pu, q_kvar ="
PORTS = 8
"""A broker's two, and those after them that it gives to the federates."""
SENSING = {
    "devices": {"car": {"plugin": "ev", "buses": ["a1"], "rating_kva": 11}},
    "limits": {"loading_pu": 1.0},
    "sensors": {"loads": True, "angles": True},
    "profiles": {"price": {"plugin": "constant", "value": 0.3}},
    "forecast": {"horizon": "2s"},
}


class SameRule(cosim.Controller):
    replays_from_commands = controls_devices = True

    def step(self, obs):
        context = self.context
        excess_pu = (obs.voltage_pu - context.v_max_pu)[context.der_nodes]
        return cosim.Setpoints(context.rating_kva, np.minimum(obs.der_q_kvar - 900 * excess_pu, 0))


@pytest.fixture
def port():
    """The first of some free ones, below those that the system hands out."""
    for first in np.random.default_rng().permutation(range(25_000, 32_000, 50)).tolist():
        try:
            for own in range(first, first + PORTS):
                socket.create_server(("127.0.0.1", own)).close()
            return first
        except OSError:
            continue


@pytest.fixture
def start(folder, port):
    """Start a program, which is given the port. It is killed at the end."""
    started = []

    def start(source=EXAMPLE):
        path = Path(f"federate{len(started)}.py")
        path.write_text(source, "utf-8")
        started.append(subprocess.Popen([sys.executable, path, str(port)]))
        return started[-1]

    yield start
    for process in started:
        process.kill(), process.wait()


def table(port, **options):
    return {"plugin": "helics", "port": port, "timeout": "1min", **options}


def at_five_seconds(statement):
    condition = "if h.helicsInputGetDouble(time_in) % 60 == 5"
    return EXAMPLE.replace(READING, f"    {condition}: {statement}\n{READING}")


def test_the_example_gives_the_same_run_as_a_plug_in_and_replays_with_no_connection(
    run, start, port, monkeypatch
):
    assert not re.search(r"(import|from) cosim", EXAMPLE)
    federate, listening, close = start(), [], helics_federation.Federation.close

    def look_and_close(self):
        sockets = psutil.Process().net_connections()
        listening.extend(own.laddr for own in sockets if own.status == psutil.CONN_LISTEN)
        close(self)

    monkeypatch.setattr(helics_federation.Federation, "close", look_and_close)
    controllers = {"far": table(port, period="2s"), "near": {"plugin": SameRule, "period": "2s"}}
    trace = run(
        controllers, "80s", sensors__voltage_noise_pu=1e-3, network={"delay": "3s", "loss": 0.1}
    )
    assert datasets(trace.path, "runs/far") == datasets(trace.path, "runs/near")
    assert trace.read("der_q_kvar", "far").values.min() < -10
    assert federate.wait(30) == 0
    own = [address for address in listening if 0 <= address.port - port < 50]
    assert len(own) >= 3 and {address.ip for address in own} == {"127.0.0.1"}

    monkeypatch.setattr(helics, "Federation", None)
    assert cosim.replay(trace.path).exact


def test_a_killed_federate_fails_its_own_run_in_time(run, start, port, monkeypatch):
    federate, killed_at, step = start(), [], helics.Helics.step

    def step_and_kill(self, obs):
        if obs.time_s == 43205:
            federate.kill(), federate.wait()
            killed_at.append(time.monotonic())
            self.options = self.options.model_copy(update={"timeout": 0.2})
        return step(self, obs)

    monkeypatch.setattr(helics.Helics, "step", step_and_kill)
    with pytest.raises(cosim.RunError, match=r"12:00:05: .* did not answer within 0.2 s") as caught:
        run({"far": table(port), "none": "none"}, "20s")
    assert time.monotonic() - killed_at[0] < 30  # It does not hang.
    rows = cosim.load(caught.value.path).metrics()
    assert [(row["status"], row["simulated_s"]) for row in rows] == [
        ("failed", 5),
        ("complete", 20),
    ]
    with pytest.warns(UserWarning, match="fails in the replay where it failed before"):
        assert cosim.replay(caught.value.path).exact
    socket.create_server(("127.0.0.1", port)).close()  # The broker has gone.


FAULTS = {
    "short": (EXAMPLE.replace("(q_out, q_kvar)", "(q_out, q_kvar[:1])"), "1 value.*Publish 18"),
    "gone": (at_five_seconds("break"), "12:00:05: the federate left"),
    "lagging": (EXAMPLE.replace("GetDouble(time_in)", "GetDouble(time_in) - 1"), "another obs"),
    "misspelt": (EXAMPLE.replace('"voltage_pu"', '"voltage"'), "cosim/voltage.*Correct the topic"),
    "late": (at_five_seconds("import time; time.sleep(60)"), "12:00:05: .* within 3 s"),
    "NaN": (EXAMPLE.replace("= 900.0", "= float('nan')"), "q_kvar is not finite for '705'"),
    "watts": (EXAMPLE.replace('kind, "")', 'kind, "W" * (topic == "p_kw"))'), "'W'.* in kW"),
    "text": (EXAMPLE.replace('register("p_kw")', 'register("p_kw", "string")'), "type 'string'"),
}
QUICK = ("short", "lagging", "misspelt")


@pytest.mark.parametrize(
    "fault",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in FAULTS],
)
def test_a_faulty_federate_is_explained(run, start, port, fault):
    source, message = FAULTS[fault]
    start(source)
    with pytest.raises(cosim.RunError, match=message):
        run({"far": table(port, timeout="3s")}, "20s")


def test_nobody_joins_or_the_port_is_taken(run, port):
    with pytest.raises(cosim.RunError, match=rf"no federate joined at 127.0.0.1:{port} within"):
        run({"far": table(port, join_timeout="0.5s")}, "2s")
    taken = socket.create_server(("127.0.0.1", port + 1))
    with taken, pytest.raises(cosim.RunError, match=rf"cannot listen at 127.0.0.1:{port + 1}"):
        run({"far": table(port)}, "2s")


def test_checking_a_scenario_opens_no_connection(cli, monkeypatch):
    monkeypatch.setattr(helics, "Federation", None)
    Path("s.toml").write_text('[time]\nduration = "2s"\n[controllers.far]\nplugin = "helics"')
    assert cli("check s.toml")[0] == 0


def test_every_topic_arrives_and_is_documented_and_devices_can_be_left_alone(run, start, port):
    scenario = street("3s", "22:00", **SENSING)
    with cosim.Simulation(scenario) as sim:
        topics = helics.context_topics(sim.context, True)
        topics |= helics.observation_topics(sim.observation)
    manual = (ROOT / "docs/helics.md").read_text("utf-8")
    assert [t for t in topics if f"`{t.removeprefix('context/')}`" not in manual] == []
    readers = {t: "String" if isinstance(v, str) else "Vector" for t, v in topics.items()}
    source = EXAMPLE.replace(
        "h.helicsFederateEnterExecutingMode",
        f"every = {{t: (subscribe(t), kind) for t, kind in {readers}.items()}}\n"
        "alone = register('alone')\nimport json\nh.helicsFederateEnterExecutingMode",
    ).replace(
        READING,
        "    h.helicsPublicationPublishVector(alone, [0] * 8 + [1])\n"
        "    got = {t: getattr(h, 'helicsInputGet' + k)(i) for t, (i, k) in every.items()}\n"
        f"    with open('got.json', 'a') as file: print(json.dumps(got), file=file)\n{READING}",
    )
    start(source)
    trace = run({"far": table(port, model=True, alone=True)}, None, scenario)
    received = json.loads(Path("got.json").read_text().splitlines()[0])
    for topic, sent in topics.items():
        expected = sent if isinstance(sent, str) else np.ravel(sent).astype(float)
        np.testing.assert_array_equal(received[topic], expected, topic)
    assert trace.read("command_alone").values[:, 8].all()


@pytest.mark.slow
def test_it_joins_a_broker_of_the_user(run, start, port):
    with pytest.raises(cosim.RunError, match=rf"127.0.0.1:{port}"):
        run({"far": table(port, federates=0, join_timeout="1s")}, "2s")
    start(
        "import sys, helics as h\n"
        "flags = f'-f 2 --local_interface=tcp://127.0.0.1 --port={sys.argv[1]}'\n"
        "h.helicsBrokerWaitForDisconnect(h.helicsCreateBroker('zmq', '', flags), -1)"
    )
    start()
    trace = run({"far": table(port, federates=0), "near": SameRule}, "10s")
    assert datasets(trace.path, "runs/far") == datasets(trace.path, "runs/near")
