"""Snapshots of an SB3 policy as plain data, and how they act."""
