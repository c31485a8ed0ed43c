"""The policy that a run returns: how it acts, is stored and is exported."""
