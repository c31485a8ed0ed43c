"""Speeds against peers, for docs/speed.md."""
