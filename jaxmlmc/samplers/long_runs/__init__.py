"""Hierarchies for an SDE with no t1: stationary means, and exits that may come at any time.

levels.py      the two hierarchies, whose horizon grows with the level
sampler.py     the sampler that holds one, with the choices of its pilot
search.py      that pilot's search for a first horizon, and for steps that are short enough
mixing.py      whether a horizon is long enough to forget the start
exiting.py     whether it is long enough for the paths to leave
"""
