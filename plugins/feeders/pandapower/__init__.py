"""The reader of pandapower networks, SimBench's among them."""
