"""Plumbing with no numerical analysis in it: pytrees, checks, loops and jaxpr rewriting."""
