"""Playing a policy on fresh episodes."""
