import cosim
from cosim.study.digests import plugin_digest


def made(share):
    def step(self, obs):
        return cosim.Setpoints(share * obs.p_available_kw, 0.0)

    return type("Made", (cosim.Controller,), {"step": step})


def test_a_class_made_at_run_time_is_told_apart_by_its_values():
    assert plugin_digest(made(0.5))[0] == plugin_digest(made(0.5))[0]
    assert plugin_digest(made(0.5))[0] != plugin_digest(made(0.6))[0]


def test_a_scenario_dict_may_hold_the_class_itself(folder):
    tables = {"time": {"start": "12:00", "duration": "3s"}}
    tables["controllers"] = {"half": {"plugin": made(0.5)}}
    (row,) = cosim.run(tables, "trace.h5").metrics()
    assert row["plugin"] == "made" and row["curtailed_kwh"] > 0
