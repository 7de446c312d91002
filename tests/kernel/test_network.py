import numpy as np
import pytest
from tools import CHAIN, probe

import cosim


def clock(self, obs):
    return cosim.Setpoints(100.0, (obs.time_s - 43_199) / 10)


def talker():
    class Talker(cosim.Agent):
        heard, agents = [], {}

        def step(self, obs):
            self.agents[self.area.name] = self, obs
            self.heard += [(self.area.name, obs.time_s, message) for message in self.inbox]
            note = {"at": [obs.time_s]}
            for boundary in self.area.boundaries:
                for neighbour in boundary.neighbours:
                    self.send(neighbour, note)
            note["at"].clear()
            self.record("inbox", len(self.inbox))
            self.record("q", obs.der_q_kvar)
            return cosim.Setpoints(self.context.rating_kva, -len(self.context.ders))

    return Talker


def test_delay_holds_back_measurements_and_commands(run):
    controller = probe(clock)
    trace = run([controller], "9s", network__delay="2s")
    assert [obs.time_s - 43_200 for obs in controller.seen] == [2, 3, 4, 5, 6, 7, 8]
    assert all((obs.voltage_age_s == 2).all() and obs.head_age_s == 2 for obs in controller.seen)
    seen = np.array([obs.voltage_pu for obs in controller.seen], np.float32)
    assert np.array_equal(seen, trace.read("voltage_pu").values[:-2])
    q = trace.read("der_q_kvar", node="741").values
    assert q == pytest.approx([0, 0, 0, 0, 0, 0.3, 0.4, 0.5, 0.6])


def test_a_delay_is_rounded_up_to_whole_steps(run):
    controller = probe()
    run([controller], "3s", network__delay="200ms")
    assert controller.seen[0].der_age_s.tolist() == 18 * [1]


def test_the_age_tells_which_sample_a_controller_holds(run):
    controller = probe()
    network = {"delay": "1s", "jitter": "3s", "loss": 0.3}
    trace = run([controller], "5min", network=network, sensors__voltage_noise_pu=1e-3)
    measured = trace.read("measured_voltage_pu").values
    rows = np.array([obs.time_s - 43_200 - obs.voltage_age_s for obs in controller.seen], int)
    held = np.array([obs.voltage_pu for obs in controller.seen], np.float32)
    assert np.array_equal(held, np.take_along_axis(measured, rows, axis=0))
    assert (np.diff(rows, axis=0) >= 0).all()  # An overtaken packet is ignored.
    assert {1, 2, 3, 4, 5} <= set(np.ravel([obs.voltage_age_s for obs in controller.seen]))
    metrics = trace.metrics()[0]
    assert metrics["messages_lost"] / metrics["messages_sent"] == pytest.approx(0.3, abs=0.01)


def test_inverters_keep_their_last_command_through_an_outage(run):
    controller = probe(clock)
    outage = {"start": "12:00:03", "duration": "4s", "areas": ["703"]}
    trace = run([controller], "9s", network__outages=[outage])
    q = trace.read("der_q_kvar", node=["741", "705"]).values * 10
    assert q[:, 0] == pytest.approx([0, 1, 2, 3, 3, 3, 3, 3, 8])
    assert q[:, 1] == pytest.approx(range(9))
    ages = [obs.voltage_age_s[trace.nodes.index("741")] for obs in controller.seen]
    assert ages == [0, 0, 0, 1, 2, 3, 4, 0, 0]


def test_every_controller_meets_the_same_losses(run):
    trace = run(["admm", "smoothing"], network__loss=0.2)
    first, second = (trace.read("messages_lost", label).values for label in trace.controllers)
    assert np.array_equal(first, second) and first.std() > 0


@pytest.mark.parametrize(("start", "message"), [("12:00", "takes no step"), ("02:00", "outside")])
def test_an_outage_that_would_mislead_is_pointed_out(run, start, message):
    with pytest.warns(UserWarning, match=message):
        run(["admm"], "2s", network__outages=[{"start": start, "duration": "1min"}])


def test_local_controllers_need_no_network(run):
    dead, perfect = (run(["volt_var"], network__loss=loss) for loss in (1, 0))
    assert np.array_equal(dead.read("der_q_kvar").values, perfect.read("der_q_kvar").values)


def test_an_agent_sees_and_commands_only_its_own_area(run):
    cls = talker()
    trace = run([cls], "3s")
    agent, obs = cls.agents["705"]
    assert set(agent.context.nodes) == {"705", "712", "742"} and agent.context.ders == ("705",)
    assert agent.context.model.voltage.shape == (3, 2)
    assert agent.context.nodes[agent.context.der_nodes[0]] == "705"
    voltage = trace.read("voltage_pu", node=agent.context.nodes).values[-1]
    assert obs.voltage_pu == pytest.approx(voltage) and obs.head_p_kw is None
    assert obs.tie_p_kw == pytest.approx(trace.read("tie_p_kw", node=["705 to 702"]).values[-1])
    head = cls.agents["head"][1]
    assert head.head_p_kw == pytest.approx(trace.read("head_p_kw").values[-1])
    assert head.tie_q_kvar == pytest.approx([trace.read("tie_q_kvar").values[-1].sum()])
    assert trace.read("der_q_kvar", node=["705", "718", "741"]).values[-1].tolist() == [-1, -3, -14]
    assert sum(name.startswith("diagnostics/q__area") for name in trace.names("talker")) == 3
    assert trace.read("inbox").values.tolist() == [[0] * 4, [3] * 4, [3] * 4]


@pytest.mark.parametrize(("delay_s", "period_s", "wait_s"), [(0, 1, 1), (2, 1, 3), (3, 3, 6)])
def test_messages_are_copies_that_reach_neighbours_after_the_delay(run, delay_s, period_s, wait_s):
    cls = talker()
    table = {"plugin": cls, "period": f"{period_s}s"}
    run({"talk": table}, "12s", feeder__boundaries=CHAIN, network__delay=f"{delay_s}s")
    assert {now - message.sent_s for _, now, message in cls.heard} == {wait_s}
    assert all(message.payload == {"at": [message.sent_s]} for *_, message in cls.heard)
    assert {message.sender for area, _, message in cls.heard if area == "737"} == {"708", "710"}


def test_lost_messages_are_counted(run):
    cls = talker()
    trace = run([cls], "5min", network__loss=0.2)
    sent, lost = (trace.read(name).values[:-1].sum() for name in ("messages_sent", "messages_lost"))
    assert sent == 12 * 299 and len(cls.heard) == sent - lost
    assert lost / sent == pytest.approx(0.2, abs=0.03)


def test_an_agent_cannot_reach_past_its_neighbours(run):
    class Shouter(cosim.Agent):
        def step(self, obs):
            self.send("737", 1)

    with pytest.raises(cosim.RunError, match=r"in area 'head'.*no neighbour '737'"):
        run([Shouter], feeder__boundaries=CHAIN)
