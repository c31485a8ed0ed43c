"""Spaces and policy arguments as plain data. Reading them back imports nothing that the data names."""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.storage import StorageError

KNOWN_MODULES = (
    "torch.nn.modules.activation",
    "stable_baselines3.common.torch_layers",
    "stable_baselines3.common.policies",
    "stable_baselines3.dqn.policies",
    "stable_baselines3.sac.policies",
    "stable_baselines3.td3.policies",
    "stable_baselines3.her.her_replay_buffer",
    "sb3_contrib.common.maskable.policies",
    "sb3_contrib.common.recurrent.policies",
    "sb3_contrib.qrdqn.policies",
    "sb3_contrib.crossq.policies",
    "sb3_contrib.tqc.policies",
    "safe_acrobot.agents.policies",
)


def describe(value: object) -> Any:
    if isinstance(value, type):
        return {"@class": (value.__module__, value.__qualname__)}
    if isinstance(value, spaces.Box):
        return {"@Box": (value.low, value.high)}
    if isinstance(value, spaces.Discrete):
        return {"@Discrete": (int(value.n), int(value.start), np.dtype(value.dtype).name)}
    if isinstance(value, spaces.MultiDiscrete):
        return {"@MultiDiscrete": (value.nvec, value.start)}
    if isinstance(value, spaces.MultiBinary):
        return {"@MultiBinary": (value.n,)}
    if isinstance(value, spaces.Dict):
        return {"@Dict": (describe(dict(value.spaces)),)}
    if isinstance(value, dict):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [describe(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, functools.partial):
        return {"@partial": describe((value.func, value.args, value.keywords))}
    if value is None or isinstance(value, str | int | float | np.ndarray | np.generic):
        return value
    return {"@object": _name_of(value)}  # a function or a module: whoever loads the file supplies it


def named_in(value: object) -> list[Any]:
    """The classes, functions and modules that `describe` stores by name, for `rebuild` to trust."""
    if isinstance(value, functools.partial):
        value = value.func, value.args, value.keywords
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list({id(each): each for item in items for each in named_in(item)}.values())
    description = describe(value)
    return [value] if isinstance(description, dict) and description.keys() & {"@class", "@object"} else []


def _name_of(value: object) -> str:
    return str(getattr(value, "__qualname__", type(value).__qualname__))


def _find_object(name: str, trusted: Sequence[Any]) -> Any:
    found = [each for each in trusted if not isinstance(each, type) and _name_of(each) == name]
    if len(found) > 1:
        raise StorageError(
            f"this policy's arguments hold several objects named {name}, which a file cannot tell apart"
        )
    if not found:
        raise StorageError(
            f"this policy's arguments hold a {name}, which no file can: pass one in trusted=[...]"
        )
    return found[0]


def _find_class(module: str, name: str, trusted: Sequence[Any]) -> type:
    for candidate in trusted:
        if (
            isinstance(candidate, type)
            and candidate.__qualname__ == name
            and (module not in KNOWN_MODULES or candidate.__module__ == module)
        ):
            return candidate
    if module in KNOWN_MODULES:
        if importlib.util.find_spec(module.partition(".")[0]) is None:
            raise StorageError(f"this policy is a {name}, which needs sb3-contrib: pip install sb3-contrib")
        found = vars(importlib.import_module(module)).get(name)
        if isinstance(found, type) and found.__module__ == module:
            return found
    raise StorageError(
        f"this file needs the class {module}.{name}, which is not imported on a file's word. "
        f"Import it yourself and pass trusted=[{name}]."
    )


def rebuild(data: Any, trusted: Sequence[Any] = ()) -> Any:
    match data:
        case {"@class": (module, name)}:
            return _find_class(module, name, trusted)
        case {"@object": name}:
            return _find_object(name, trusted)
        case {"@partial": parts}:
            function, arguments, keywords = rebuild(parts, trusted)
            return functools.partial(function, *arguments, **keywords)
        case {"@Box": (low, high)}:
            return spaces.Box(low, high, dtype=np.dtype(low.dtype).type)
        case {"@Discrete": (n, start)} | {"@Discrete": (n, start, "int64")}:
            return spaces.Discrete(n, start=start)
        case {"@Discrete": (n, start, dtype)}:
            return spaces.Discrete(n, start=start, dtype=np.dtype(dtype).type)
        case {"@MultiDiscrete": (nvec, start)}:
            return spaces.MultiDiscrete(nvec, nvec.dtype.type, start=start)
        case {"@MultiBinary": (n,)}:
            return spaces.MultiBinary(n)
        case {"@Dict": (parts,)}:
            return spaces.Dict(list(rebuild(parts, trusted).items()))
        case dict():
            return {key: rebuild(item, trusted) for key, item in data.items()}
        case list():
            return [rebuild(item, trusted) for item in data]
        case tuple():
            return tuple(rebuild(item, trusted) for item in data)
    return data
