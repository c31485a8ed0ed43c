"""Which env this is, and how long its episodes can be."""

import re
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers import TimeLimit

from safe_acrobot import compat
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.taps import is_plain
from safe_acrobot.wrappers.workers import in_each_env

# These keywords change how an env is run or shown, and not what happens in it.
INCIDENTAL = {
    *("render_mode", "width", "height", "camera_id", "camera_name", "cost_limits", "max_episode_steps"),
    *("num_envs", "num_threads", "autoreset_mode", "vectorization_mode"),
}


class EnvDescription(NamedTuple):
    """None is for what is unknown. Stored files hold these fields in this order."""

    name: str | None = None  # its id and keywords
    classes: str | None = None  # of the env, and of any wrappers that may change it
    time_limit: int | None = None  # counted inside every wrapper that may skip frames
    outer_time_limit: int | None = None  # counted outside one

    @property
    def any_time_limit(self) -> int | None:
        return min(filter(None, [self.time_limit, self.outer_time_limit]), default=None)

    def __str__(self) -> str:
        limit = self.any_time_limit
        return f"{self.name or 'an env'}" + (f" with a time limit of {limit}" if limit else "")

    @property
    def text(self) -> str:
        """For a report. An env with no id goes by its classes."""
        return str(self._replace(name=self.name or self.classes))

    def differs_from(self, other: "EnvDescription") -> bool:
        """Whether the two are known to have another id, other keywords or another time limit."""
        pairs = (self.name, other.name), (self.any_time_limit, other.any_time_limit)
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)


def _name(env: Any) -> str | None:
    if (spec := getattr(env, "spec", None)) is None:
        return None
    keywords = ", ".join(
        f"{key}={value!r}" for key, value in sorted(spec.kwargs.items()) if key not in INCIDENTAL
    )
    return re.sub(r" at 0x[0-9a-fA-F]+", "", f"{spec.id}({keywords})")


def _own_time_limit(env: Any) -> int | None:
    limit = getattr(env, "max_episode_steps", None)
    return limit if isinstance(limit, int) and limit > 0 else None


def _describe_single(env: gym.Env) -> EnvDescription:
    inner: list[int | None] = [_own_time_limit(env.unwrapped)]
    outer: list[int | None] = []
    classes = [type(env.unwrapped).__name__]
    for layer in reversed([layer for layer in wrapper_stack(env) if isinstance(layer, gym.Wrapper)]):
        if isinstance(layer, TimeLimit):
            (inner if len(classes) == 1 else outer).append(compat.time_limit(layer))
        elif not is_plain(layer):
            classes.append(type(layer).__name__)
    shortest = [min(filter(None, limits), default=None) for limits in (inner, outer)]
    return EnvDescription(_name(env.unwrapped), " in ".join(classes), *shortest)


def _longest(limits: tuple[int | None, ...]) -> int | None:
    return None if None in limits else max(filter(None, limits))


def describe_env(env: Any) -> EnvDescription:
    """Of a vector env of any kind. Where its envs differ, the names are joined and the time limit is the longest."""
    if not (singles := in_each_env(env, _describe_single)):
        base = [layer for layer in wrapper_stack(env) if not isinstance(layer, gym.Env)][-1]
        return EnvDescription(_name(base), type(base).__name__, _own_time_limit(base))
    names, classes, inner, outer = zip(*singles, strict=True)
    name = None if None in names else " and ".join(sorted(set(names)))
    return EnvDescription(name, " and ".join(sorted(set(classes))), _longest(inner), _longest(outer))
