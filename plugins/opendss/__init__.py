"""The OpenDSS reader, the OpenDSS grid, and the engine that they share."""
