"""Finding things in a stack of wrappers of any of the three kinds."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym


def _is_env(value: Any) -> bool:
    """An env may keep anything under the name `env`, such as its simulator."""
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or hasattr(type(value), "step_wait")


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps in this process, outermost first."""
    seen = set()
    while env is not None and id(env) not in seen:
        yield env
        seen.add(id(env))
        own = getattr(env, "__dict__", {})
        env = next(filter(_is_env, (own.get("venv"), own.get("env"))), None)


def env_attribute(env: Any, name: str) -> Any:
    """An attribute of a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv; None if it has none."""
    layer: Any = None
    for layer in layers(env):
        if name in getattr(layer, "__dict__", ()) or hasattr(type(layer), name):
            return getattr(layer, name)
    if isinstance(layer, gym.vector.SyncVectorEnv):
        return env_attribute(layer.envs[0], name)
    # Asking a worker process for an attribute that it lacks would kill it.
    if isinstance(layer, gym.vector.AsyncVectorEnv):
        return layer.get_attr(name)[0] if layer.call("has_wrapper_attr", name)[0] else None
    if hasattr(layer, "has_attr") and layer.has_attr(name):
        return layer.get_attr(name, 0)[0]
    return None
