"""Wrappers that put a cost in `info` for envs that have it elsewhere, or not at all."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from safe_acrobot import compat
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.vector_add_cost import CostFunction


class _NotingDict(dict):
    """Adds each key that is looked up to a set."""

    def __init__(self, parts: dict[str, Any], keys: set[str]) -> None:
        super().__init__(parts)
        self._keys = keys

    def __getitem__(self, key: str) -> Any:
        self._keys.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self._keys.add(key)
        return super().get(key, default)


class AddCost(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Gives an env a cost, from a formula.

    :param env: One Gymnasium env.
    :param fn: `fn(obs, action, next_obs, info)` becomes `info["cost"]`. It returns a number, a sequence or a dict
        of names. It replaces any cost that the env had, so the env's `cost_names`, `cost_limits` and
        `max_step_cost` are hidden. You may set them on this wrapper.
    """

    cost_names: Any = None
    cost_limits: Any = None
    max_step_cost: Any = None

    def __init__(self, env: gym.Env, fn: CostFunction) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("AddCost wraps one env: for a vector env, use VectorAddCost")
        if not callable(fn):
            raise TypeError(f"fn must be a function of (obs, action, next_obs, info), not {fn!r}")
        gym.utils.RecordConstructorArgs.__init__(self, fn=fn, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._fn = fn
        self._observation: Any = None
        self._keys_read: set[str] | None = None

    def keys_read(self) -> set[str]:
        """Those of a Dict observation that the formula has looked up since the first call of this method."""
        if self._keys_read is None:
            self._keys_read = set()
        return self._keys_read

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = copy.deepcopy(observation)  # some envs write each observation over the last
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        chosen = copy.deepcopy(action)  # some envs rescale it in place
        observation, reward, terminated, truncated, info = self.env.step(action)
        before, after = self._observation, observation
        if self._keys_read is not None and isinstance(observation, dict):
            before, after = (_NotingDict(each, self._keys_read) for each in (before, after))
        cost = self._fn(before, chosen, after, info)
        self._observation = copy.deepcopy(observation)
        return observation, reward, terminated, truncated, {**info, "cost": cost}


class CostToInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Makes an ordinary env of one whose `step` returns six values with the cost third.

    :param env: Its `step` returns (obs, reward, cost, terminated, truncated, info).
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        # The wrappers that gym.make adds expect five values, so they are moved outside the conversion.
        stack = list(wrapper_stack(env))
        added = []
        while type(stack[0]) in (TimeLimit, OrderEnforcing, PassiveEnvChecker):
            added.append(stack.pop(0))
        if added:
            env = CostToInfo(stack[0])
            for wrapper in reversed(added):
                if isinstance(wrapper, TimeLimit):
                    env = TimeLimit(env, compat.time_limit(wrapper))
                elif isinstance(wrapper, OrderEnforcing):
                    env = OrderEnforcing(env)
        gym.Wrapper.__init__(self, env)
        self._converted = bool(added)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result: Any = self.env.step(action)
        if self._converted:
            return result
        if len(result) != 6:
            raise ValueError(
                "CostToInfo expects step to return (obs, reward, cost, terminated, truncated, info), "
                f"but it returned {len(result)} values"
            )
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, "cost": cost}
