"""The HDF5 trace file, and the reduction of its series to metrics."""
