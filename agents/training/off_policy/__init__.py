"""The agent for slow simulators: soft actor-critic with a critic for each cost."""
