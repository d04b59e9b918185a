"""Moments, rates, bias and allocation: NumPy on the host, in float64."""
