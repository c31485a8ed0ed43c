"""The checks of arguments that all the envs here share."""

from numbers import Integral
from typing import Any


def checked_horizon(max_episode_steps: int | None) -> int | None:
    steps = None if max_episode_steps == -1 else max_episode_steps
    if steps is not None and not (isinstance(steps, Integral) and steps > 0):
        raise ValueError(f"max_episode_steps must be a positive integer or None, not {steps!r}")
    return steps and int(steps)


def check_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    for name in options or {}:
        if name not in known:
            raise ValueError(f"unknown reset option {name!r}; the options are {', '.join(known) or 'none'}")
    return options or {}
