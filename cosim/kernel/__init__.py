"""Running an experiment: inputs, scheduling, the network, the optimum and replay."""
