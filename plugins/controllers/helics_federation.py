"""cosim's end of a HELICS federation. No call here waits longer than it is told to."""

import math
import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

import cosim

NAME = "cosim"
"""Of our federate, and the first part of every observation's topic."""
NUMERIC_TYPES = ("double_vector", "vector", "double", "int64", "int")
FIRST_PAUSE_S, LONGEST_PAUSE_S = 2e-5, 0.01
"""Between looks at whether an answer has come. A pause is a quarter of the wait so far."""
FAREWELL_MS = 1000
"""How long the broker stays, at most, so that the others hear of the end."""

Value = str | float | np.ndarray


def import_helics() -> ModuleType:
    try:
        import helics
    except ImportError:
        raise cosim.InputError(
            'this needs the helics extra. In a clone of cosim, run: pip install ".[helics]"'
        ) from None
    return helics


class Federation:
    """Its methods raise RunError. Call `close` however they end."""

    def __init__(self, address: str, port: int) -> None:
        self._h, self._address, self._port = import_helics(), address, port
        self._broker = self._federate = None
        self._publications: dict[str, Any] = {}
        self._inputs: dict[str, Any] = {}
        self._is_waiting = False

    def start_broker(self, federates: int) -> None:
        for port in (self._port, self._port + 1):  # ZeroMQ brokers take two.
            try:
                socket.create_server((self._address, port)).close()
            except OSError as error:
                raise cosim.RunError(
                    f"cannot listen at {self._address}:{port} ({error.strerror}). Choose another "
                    "port or address, or set federates = 0 to join a broker that is there"
                ) from None
        with self._explained():
            self._broker = self._h.helicsCreateBroker(
                "zmq",
                "",
                f"--root --federates={federates} --local_interface=tcp://{self._address} "
                f"--port={self._port} --error_on_unmatched --disable_timer --loglevel=no_print",
            )
        if not self._h.helicsBrokerIsConnected(self._broker):  # Never join another run's.
            raise cosim.RunError(f"the port {self._port} has just been taken. Choose another")

    def join(self, outputs: Mapping[str, Value], inputs: Iterable[str], wait_s: float) -> None:
        """`outputs` has a sample of each topic that we publish."""
        h = self._h
        with self._explained():
            info = h.helicsCreateFederateInfo()
            h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
            h.helicsFederateInfoSetCoreInitString(
                info,
                f"--federates=1 --broker_address=tcp://{self._address} --brokerport={self._port} "
                f"--networktimeout=1s --networkretries={math.ceil(wait_s)} "
                "--disable_timer --loglevel=no_print",
            )
            h.helicsFederateInfoSetIntegerProperty(
                info, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_NO_PRINT
            )
            h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
            self._federate = federate = h.helicsCreateValueFederate(NAME, info)
            for topic, sample in outputs.items():
                self._publications[topic] = h.helicsFederateRegisterGlobalTypePublication(
                    federate, f"{NAME}/{topic}", _type_of(sample), ""
                )
            for topic in inputs:
                self._inputs[topic] = h.helicsFederateRegisterSubscription(federate, topic)
            h.helicsFederateEnterInitializingModeAsync(federate)
            self._wait(wait_s, f"no federate joined at {self._address}:{self._port}")
            h.helicsFederateEnterInitializingModeComplete(federate)

    def start(self, wait_s: float) -> None:
        """What has been published so far is there for the others as soon as they start."""
        with self._explained():
            self._h.helicsFederateEnterExecutingModeAsync(self._federate)
            self._wait(wait_s, "the federate did not enter executing mode")
            self._h.helicsFederateEnterExecutingModeComplete(self._federate)

    def publish(self, values: Mapping[str, Value]) -> None:
        h = self._h
        with self._explained():
            for topic, value in values.items():
                if isinstance(value, np.ndarray):
                    numbers = value.astype(float).ravel().tolist()
                    h.helicsPublicationPublishVector(self._publications[topic], numbers)
                elif isinstance(value, str):
                    h.helicsPublicationPublishString(self._publications[topic], value)
                else:
                    h.helicsPublicationPublishDouble(self._publications[topic], value)

    def advance(self, time_s: float, wait_s: float) -> None:
        with self._explained():
            self._h.helicsFederateRequestTimeAsync(self._federate, time_s)
            self._wait(wait_s, "the federate did not answer")
            self._h.helicsFederateRequestTimeComplete(self._federate)

    def news(self, topic: str, units: str) -> np.ndarray | None:
        """The numbers that have come on an input since it was last read, if any have."""
        h, own = self._h, self._inputs[topic]
        if not h.helicsInputIsUpdated(own):
            return None
        if (kind := h.helicsInputGetPublicationType(own)) not in NUMERIC_TYPES:
            raise cosim.RunError(f"{topic} has the type {kind!r}. Publish a vector of doubles")
        if (given := h.helicsInputGetInjectionUnits(own)).lower() not in ("", units.lower()):
            raise cosim.RunError(f"{topic} has the units {given!r}. Publish it in {units}")
        return np.array(h.helicsInputGetVector(own))

    def close(self) -> None:
        h, federate, broker = self._h, self._federate, self._broker
        self._federate = self._broker = None
        if federate and self._is_waiting:
            with suppress(h.HelicsException):
                h.helicsCoreDisconnect(h.helicsFederateGetCore(federate))
        if federate:
            with suppress(h.HelicsException):
                h.helicsFederateDisconnect(federate)
        if broker:
            h.helicsBrokerWaitForDisconnect(broker, FAREWELL_MS)
            h.helicsBrokerDisconnect(broker)

    def _wait(self, wait_s: float, problem: str) -> None:
        started, self._is_waiting = time.monotonic(), True
        while not self._h.helicsFederateIsAsyncOperationCompleted(self._federate):
            if (waited_s := time.monotonic() - started) > wait_s:
                raise TimeoutError(f"{problem} within {wait_s:g} s")
            time.sleep(min(FIRST_PAUSE_S + waited_s / 4, LONGEST_PAUSE_S))
        self._is_waiting = False

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self._h.HelicsException as error:
            said = " ".join(str(error).split())
            mend = "Correct the topic's name, or add to the scenario the key that gives it"
            if "unmatched" not in said:
                mend = f"Check the federate, and the broker at {self._address}:{self._port}"
            raise cosim.RunError(f"HELICS says: {said}. {mend}") from None


def _type_of(value: Value) -> str:
    if isinstance(value, np.ndarray):
        return "double_vector"
    return "string" if isinstance(value, str) else "double"
