"""Figures, reports and exports, all made from stored results alone."""
