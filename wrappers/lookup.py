"""Finding things in a stack of wrappers of any of the three kinds."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym


def _is_env(value: object) -> bool:
    """An env may keep anything under the name `env`, such as its simulator."""
    return isinstance(value, gym.Env | gym.vector.VectorEnv) or hasattr(type(value), "step_wait")


def wrapper_stack(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps in this process, outermost first."""
    seen = set()
    while env is not None and id(env) not in seen:
        yield env
        seen.add(id(env))
        attributes = getattr(env, "__dict__", {})
        env = next(filter(_is_env, (attributes.get("venv"), attributes.get("env"))), None)


def _has_attribute_itself(layer: Any, name: str) -> bool:
    return name in getattr(layer, "__dict__", ()) or hasattr(type(layer), name)


def has_env_attribute(env: Any, name: str) -> bool:
    """Whether `env_attribute` would find it, without fetching it from another process."""
    layer: Any = None
    for layer in wrapper_stack(env):
        if _has_attribute_itself(layer, name):
            return True
    if isinstance(layer, gym.vector.SyncVectorEnv):
        return has_env_attribute(layer.envs[0], name)
    if isinstance(layer, gym.vector.AsyncVectorEnv):
        return not layer.closed and bool(layer.call("has_wrapper_attr", name)[0])
    try:
        return hasattr(layer, "has_attr") and bool(layer.has_attr(name))
    except Exception:  # a hand-written VecEnv may have no single envs to ask, and say so in any way
        return False


def get_in_each_env(env: Any, name: str) -> list[Any]:
    """An attribute of each single env, wherever it is among that env's wrappers. Empty if they have none."""
    stack = list(wrapper_stack(env))
    if not stack:
        return []
    if isinstance(stack[-1], gym.Env):
        single = next(layer for layer in stack if isinstance(layer, gym.Env))
        return [single.get_wrapper_attr(name)] if single.has_wrapper_attr(name) else []
    # Asking a worker process for an attribute that it lacks would kill it.
    if not hasattr(stack[-1], "get_attr") or not has_env_attribute(stack[-1], name):
        return []
    return list(stack[-1].get_attr(name) or ())


def set_in_each_env(env: Any, name: str, values: list[Any]) -> None:
    """The reverse of `get_in_each_env`."""
    stack = list(wrapper_stack(env))
    if isinstance(stack[-1], gym.Env):
        next(layer for layer in stack if isinstance(layer, gym.Env)).set_wrapper_attr(name, values[0])
    elif isinstance(stack[-1], gym.vector.VectorEnv):
        stack[-1].set_attr(name, values)  # type: ignore[attr-defined]
    else:
        for index, value in enumerate(values):
            stack[-1].env_method("set_wrapper_attr", name, value, indices=[index])


def env_attribute(env: Any, name: str) -> Any:
    """An attribute of a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv; None if it has none."""
    layer: Any = None
    for layer in wrapper_stack(env):
        if _has_attribute_itself(layer, name):
            return getattr(layer, name)
    if isinstance(layer, gym.vector.SyncVectorEnv):
        return env_attribute(layer.envs[0], name)
    return next(iter(get_in_each_env(layer, name)), None)
