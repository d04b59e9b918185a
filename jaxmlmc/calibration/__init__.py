"""Fitting parameters to targets by stochastic gradients."""
