"""The callback and the two agents, and the controller of the multipliers that they share."""
