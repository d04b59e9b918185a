"""Estimators that are pure JAX functions, for use inside `jit`, `vmap`, `grad` and `shard_map`.

They cannot look at their samples and ask for more. So the work is fixed beforehand as a `Schedule`,
and one compiled loop goes through it, with the level as a number.
"""
