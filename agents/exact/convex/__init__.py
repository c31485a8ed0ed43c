"""AR-CO, the paper's method for convex programs, and the check of its answer."""
