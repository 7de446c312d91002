"""The feeder, its power flow and its linear model."""
