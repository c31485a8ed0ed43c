"""How often a test passes a policy that breaks its limit, for docs/guarantees.md."""
