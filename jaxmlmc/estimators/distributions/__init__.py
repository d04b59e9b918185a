"""Quantiles, shortfalls and densities of a payoff's value on a path.

Each is read from the means of a family of functions of that value, in stages that close in on it.
"""
