"""The equation: an SDE with its correlation, its jumps, its clock and its mesh."""
