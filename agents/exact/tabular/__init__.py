"""Exact solvers for constrained MDPs that are given as tables."""
