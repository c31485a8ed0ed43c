"""The suite: small tasks with known optima, on which the defaults are tuned and judged."""
