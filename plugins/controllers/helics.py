"""A controller in another program, in any language, reached through HELICS."""

import dataclasses
import json
import math
from ipaddress import IPv4Address
from typing import Annotated

import numpy as np
from pydantic import Field

import cosim

from .helics_federation import Federation, Value, import_helics

TIME_TOPIC = "controller/time_s"
"""The federate echoes the observation's time, so that it cannot lag a period unnoticed."""
MAX_MODEL_VALUES = 10_000_000
Wait = Annotated[cosim.Duration, Field(gt=0)]

_NAMES = ("nodes", "ders", "loads", "branches")
_ARRAYS = ("der_nodes", "rating_kva", "weight", "is_device", "v_min_pu", "v_max_pu")
_NUMBERS = ("period_s", "delay_s", "loss")


class Helics(cosim.Controller):
    """Publishes each observation to a HELICS federate, and waits for its command."""

    controls_devices = True
    replays_from_commands = True

    class Options(cosim.Options):
        address: IPv4Address = IPv4Address("127.0.0.1")
        """The broker's. Any but the loopback address lets other machines in."""
        port: int = Field(default=23404, ge=1024, le=65000)
        """The broker's. It takes the next one too."""
        federates: int = Field(default=1, ge=0, le=1000)
        """How many others cosim's own broker waits for. With 0, cosim joins a broker of yours."""
        join_timeout: Wait = 60.0
        """How long to wait for them to join, in real time."""
        timeout: Wait = 10.0
        """How long to wait for each command, in real time."""
        model: bool = False
        """Whether to publish the linear model too."""
        alone: bool = False
        """Whether the federate also publishes which inverters and devices to leave alone."""

    def setup(self) -> None:
        self._federation: Federation | None = None
        self._answers = {"controller/p_kw": "kW", "controller/q_kvar": "kvar"}
        """The topics that the federate publishes, with their units."""
        if self.options.alone:
            self._answers["controller/alone"] = "1"
        import_helics()
        rows = len(self.context.nodes) + 2 * len(self.context.branches)
        if self.options.model and (size := rows * 2 * len(self.context.ders)) > MAX_MODEL_VALUES:
            raise cosim.InputError(
                f"model: it has {size:,} values, and the limit is {MAX_MODEL_VALUES:,}. "
                "Sense fewer nodes with sensors.voltage_at"
            )

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        measured = observation_topics(obs)
        federation = self._federation or self._connect(obs.time_s, measured)
        federation.publish(measured)
        next_s = obs.time_s - self._first_s + self.context.period_s
        try:
            federation.advance(next_s, self.options.timeout)
        except TimeoutError as error:
            raise cosim.RunError(f"{error}. If it is alive but slow, raise timeout") from None
        answered_s = federation.news(TIME_TOPIC, "s")
        p_kw, q_kvar, *alone = (self._answer(*pair) for pair in self._answers.items())
        if answered_s is None or answered_s.tolist() != [obs.time_s]:
            raise cosim.RunError(
                f"{TIME_TOPIC} is not {obs.time_s}, so this command answers another observation. "
                "Wait for each observation, and publish its cosim/time_s with the command"
            )
        return cosim.Setpoints(p_kw, q_kvar, alone[0] != 0 if alone else False)

    def close(self) -> None:
        if self._federation:
            self._federation.close()

    def _connect(self, time_s: float, measured: dict[str, Value]) -> Federation:
        """At the first step, so that checking a scenario opens no connection."""
        options, known = self.options, context_topics(self.context, self.options.model)
        self._first_s = time_s
        self._federation = federation = Federation(str(options.address), options.port)
        if options.federates:
            federation.start_broker(1 + options.federates)
        try:
            federation.join(known | measured, [TIME_TOPIC, *self._answers], options.join_timeout)
            federation.publish(known)
            federation.start(options.join_timeout)
        except TimeoutError as error:
            raise cosim.RunError(f"{error}. Start it sooner, or raise join_timeout") from None
        return federation

    def _answer(self, topic: str, units: str) -> np.ndarray:
        assert self._federation
        values, count = self._federation.news(topic, units), len(self.context.ders)
        if values is None:
            raise cosim.RunError(
                f"the federate left, or went on without publishing {topic}. Publish it after "
                "every observation"
            )
        if len(values) != count:
            raise cosim.RunError(
                f"{topic} has {len(values)} value(s). Publish {count}, one for each of "
                "cosim/context/ders"
            )
        if not np.isfinite(values).all():
            der = self.context.ders[np.isfinite(values).argmin()]
            raise cosim.RunError(f"{topic} is not finite for {der!r}. Publish finite numbers")
        return values


def observation_topics(obs: cosim.Observation) -> dict[str, Value]:
    """Every field that the scenario has."""
    values = {field.name: getattr(obs, field.name) for field in dataclasses.fields(obs)}
    if forecast := values.pop("forecast"):
        values |= {f"forecast/{name}": own for name, own in forecast._asdict().items()}
    if obs.head_setpoint_kw is None:  # It may come and go within a run.
        values["head_setpoint_kw"] = math.nan
    return {topic: value for topic, value in values.items() if value is not None}


def context_topics(context: cosim.Context, with_model: bool) -> dict[str, Value]:
    values: dict[str, Value] = {name: json.dumps(getattr(context, name)) for name in _NAMES}
    values |= {name: getattr(context, name) for name in _ARRAYS + _NUMBERS}
    values |= {f"cost/{name}": value for name, value in context.cost}
    if context.limits.loading_pu:
        values["loading_pu"] = context.limits.loading_pu
        values["branch_rating_kva"] = context.branch_rating_kva
    if with_model:
        model = context.model
        values |= {"model/no_load_pu": model.no_load_pu, "model/head": model.head}
        for name in ("voltage", "branch_p", "branch_q"):
            if (matrix := getattr(model, name)) is not None:
                values[f"model/{name}"] = matrix.toarray()
    return {f"context/{name}": value for name, value in values.items()}
