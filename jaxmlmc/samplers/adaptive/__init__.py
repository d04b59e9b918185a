"""Path-dependent meshes driven by dual functions.

Equation and algorithm numbers are those of Hoel, von Schwerin, Szepessy and Tempone, *Adaptive
multilevel Monte Carlo simulation*.
"""
