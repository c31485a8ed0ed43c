"""The velocity and navigation tasks, for docs/velocity.md and docs/navigation.md."""
