"""Limits, the statistics of episodes that they are on, and their Lagrange multipliers. No module needs torch."""
