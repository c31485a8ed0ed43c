"""The constrained Acrobot: one env, a native vector env, and their compiled physics."""
