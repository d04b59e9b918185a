"""What a mesh misses of a problem's dependence on time.

A mesh sees the coefficients only at its own points, so a knot, a pulse or a period can leave no
trace in the corrections of many levels. Here they are read on a fine irregular grid instead, at
states that pilot paths visit, and compared with what the mesh's points would suggest.

A state's mean or variance that is wrong by some share of its spread moves the payoff's mean by at
most about that share of the payoff's own spread. So errors are measured in such shares.
"""
