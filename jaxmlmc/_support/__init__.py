"""Plumbing with no numerical analysis in it: pytrees, types, checks and loops."""
