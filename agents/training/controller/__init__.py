"""From steps to episodes, rounds, multipliers and the members of the output policy."""
