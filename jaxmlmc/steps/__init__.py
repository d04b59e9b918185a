"""Steps for particular kinds of SDE, which `scheme=` selects by name.

Each is `(sde, t, x, h, dw, noise) -> x`, where `noise` holds the draws behind `dw`.
"""
