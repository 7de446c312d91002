"""A voltage controller as a HELICS federate. It imports nothing of cosim.

    cosim run ieee37-steady -c helics &
    python helics_federate.py [PORT]

Each inverter absorbs more reactive power while its own voltage is above the limit.
"""

import sys

import helics as h

KVAR_PER_PU = 900.0
port = int(sys.argv[1]) if len(sys.argv) > 1 else 23404

info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
h.helicsFederateInfoSetCoreInitString(info, f"--broker_address=127.0.0.1 --brokerport={port}")
federate = h.helicsCreateValueFederate("controller", info)


def subscribe(topic):
    return h.helicsFederateRegisterSubscription(federate, f"cosim/{topic}")


def register(topic, kind="double_vector"):
    return h.helicsFederateRegisterGlobalTypePublication(federate, f"controller/{topic}", kind, "")


context = [subscribe(f"context/{name}") for name in ("der_nodes", "rating_kva", "v_max_pu")]
measured = [subscribe("voltage_pu"), subscribe("der_q_kvar")]
time_in, time_out = subscribe("time_s"), register("time_s", "double")
p_out, q_out = register("p_kw"), register("q_kvar")

h.helicsFederateEnterExecutingMode(federate)
der_nodes, rating_kva, v_max_pu = map(h.helicsInputGetVector, context)

# Ask for the end of time. Each observation interrupts the wait, until cosim leaves.
while h.helicsFederateRequestTime(federate, h.HELICS_TIME_MAXTIME) < h.HELICS_TIME_MAXTIME:
    voltage_pu, q_kvar = map(h.helicsInputGetVector, measured)
    for der, node in enumerate(map(int, der_nodes)):
        q_kvar[der] = min(q_kvar[der] - KVAR_PER_PU * (voltage_pu[node] - v_max_pu[node]), 0.0)
    h.helicsPublicationPublishVector(p_out, rating_kva)  # An upper limit, so P is not curtailed.
    h.helicsPublicationPublishVector(q_out, q_kvar)
    h.helicsPublicationPublishDouble(time_out, h.helicsInputGetDouble(time_in))

h.helicsFederateDisconnect(federate)
