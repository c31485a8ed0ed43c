"""The exact solvers, for docs/exact.md."""
