"""Many loops into one trace: set-up, inputs, workers, the optimum and replay."""
