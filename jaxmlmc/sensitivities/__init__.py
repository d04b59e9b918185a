"""Derivatives to a tolerance: `greeks`, and its choice among the methods."""
