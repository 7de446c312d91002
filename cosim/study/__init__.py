"""Many runs: sweeps, tuning and their statistics."""
