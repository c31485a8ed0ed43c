"""Small networks and their distributions, compiled, with no torch."""
