"""One closed loop under SimPy: the plant, its sensors, the network and a controller."""
