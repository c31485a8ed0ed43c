"""Choosing the best policy within the limits, and testing it once."""
