"""Moments, rates, bias, variance and allocation.

They run in NumPy on the host. Those that `evaluate` needs run under `jit` too, so they take their
array functions from `xp`, which is NumPy or `jax.numpy` to suit the arguments.
"""
