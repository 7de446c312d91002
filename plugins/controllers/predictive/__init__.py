"""Predictive ADMM: the iteration of the paper, run on an estimated and predicted grid."""
