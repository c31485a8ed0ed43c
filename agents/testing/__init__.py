"""Testing a policy against its limits, and choosing the one to test."""
