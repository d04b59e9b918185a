"""Moments, rates, bias, variance and allocation: NumPy on the host, in float64."""
