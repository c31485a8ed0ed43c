"""The paper's own agent."""
