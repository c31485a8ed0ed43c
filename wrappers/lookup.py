"""Finding things in a stack of wrappers of any of the three kinds."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps in this process, outermost first."""
    while env is not None:
        yield env
        inner = vars(env)
        env = inner.get("venv", inner.get("env"))


def env_attribute(env: Any, name: str) -> Any:
    """An attribute of a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv; None if it has none."""
    for layer in layers(env):
        if name in vars(layer) or hasattr(type(layer), name):
            return getattr(layer, name)
    if isinstance(layer, gym.vector.SyncVectorEnv):
        return env_attribute(layer.envs[0], name)
    # Asking a worker process for an attribute that it lacks would kill it.
    if isinstance(layer, gym.vector.AsyncVectorEnv):
        return layer.get_attr(name)[0] if layer.call("has_wrapper_attr", name)[0] else None
    if hasattr(layer, "has_attr") and layer.has_attr(name):
        return layer.get_attr(name, 0)[0]
    return None
