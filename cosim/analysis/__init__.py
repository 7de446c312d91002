"""Metrics, figures, reports and exports, all made from trace files alone."""
