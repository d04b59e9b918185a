"""A user's function, traced once into a structure and its numbers.

The structure keys compiled code and travels to workers. The numbers are pytree leaves, so new
values compile nothing.
"""
