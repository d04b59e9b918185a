"""Fitting parameters to targets, by Gauss-Newton steps or by stochastic gradients."""
