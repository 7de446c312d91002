"""The results of sweeps and tunings, and the tables, figures and pages made from them."""
