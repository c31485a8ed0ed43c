"""The off-policy agent on simulators that other people wrote, and on the robots."""
