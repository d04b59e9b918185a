"""The coupled fine and coarse paths, and the one loop that takes them from t0 to t1.

    problem.py   what is simulated: the SDE, the payoff, the scheme and the mesh
    steps.py     one path's step
    coupling.py  a fine and a coarse path on the same noise
    loop.py      a batch of such pairs, over all the steps

Every other feature wraps one of those parts, and so combines with the rest. Tilting wraps the
source of noise, Malliavin weights wrap the path, and jumps wrap the coupling. Branching takes the
same strides in the order of a tree.
"""
