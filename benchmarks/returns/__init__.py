"""The returns of the presets and of stock SB3 algorithms, for docs/results.md."""
