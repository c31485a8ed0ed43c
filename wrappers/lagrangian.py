"""reward - multipliers @ cost, for a Gymnasium env and a Gymnasium vector env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from safe_acrobot.wrappers import gymnasium_vector, meter
from safe_acrobot.wrappers.costs import CostKey, cost_reader
from safe_acrobot.wrappers.layout import CostLayout, PerCost, as_numbers
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack
from safe_acrobot.wrappers.taps import is_plain
from safe_acrobot.wrappers.workers import in_each_env


class Penalty:
    """The multipliers, as all three wrappers hold them. They are 0 until set."""

    shapes_rewards = True  # a mark that can be asked for across processes

    def _start(self, env: Any, multipliers: PerCost | None, cost_key: CostKey) -> None:
        self.cost_key = cost_key
        self.shaped_twice = env_attribute(env, "shapes_rewards") is not None
        names = env_attribute(env, "cost_names")
        self.reader = cost_reader(env, cost_key)
        self._given: PerCost | None = None
        self._arranged: Any = None
        self._env_names = tuple(map(str, names)) if names is not None and cost_key == "cost" else ()
        self._count = len(self._env_names) or None
        self._layout: CostLayout | None = None  # with the names of the first dict, if the costs have none
        # The order that `multipliers` had, before the costs' was known.
        self._shown_names: tuple[str, ...] = ()
        if multipliers is not None:
            self.set_multipliers(multipliers)

    def _arrange(self, multipliers: PerCost) -> None:
        self._layout = (self._layout or self.reader.layout).named_by(multipliers)
        self._arranged = self._layout.arrange(multipliers, "multipliers", self.reader.label)

    def _meter_each_env(self, env: Any) -> None:
        """So that no step's cost is lost beneath a vector env's wrappers."""
        use = meter.Use(meter.metered_keys(env, self.reader.keys))
        in_each_env(env, meter.set_use, ["penalty"] * env.num_envs, [use] * env.num_envs)

    def set_multipliers(self, multipliers: PerCost) -> None:
        """Use these from the next step on.

        :param multipliers: One for each cost, in order or by name. None may be negative.
        """
        values = as_numbers(multipliers, "multipliers")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"multipliers must be finite and not negative, found {values.tolist()}")
        if self.reader.names:
            self._arrange(multipliers)
        elif self._count not in (None, len(values)):
            raise ValueError(f"multipliers has {len(values)} values but the env has {self._count} costs")
        if isinstance(multipliers, Mapping):
            self._given = dict(multipliers)
        elif not self.reader.names and len(self._shown_names) == len(values):
            self._given = dict(zip(self._shown_names, values.tolist(), strict=True))
        else:
            self._given = values

    @property
    def multipliers(self) -> np.ndarray:
        """Those in force, in reward per unit of cost, in the order of the costs.

        Until the first step, an env with no `cost_names` has not shown that order, and a dict's own stands in.
        """
        if self._arranged is not None:
            return self._arranged.copy()
        if isinstance(self._given, Mapping):
            self._shown_names = (
                self._env_names if set(self._env_names) == set(self._given) else tuple(self._given)
            )
            return np.array([self._given[name] for name in self._shown_names], float)
        return np.zeros(self._count or 0) if self._given is None else as_numbers(self._given, "multipliers")

    def _penalty(self, costs: np.ndarray) -> Any:
        if self._arranged is None:
            self._arrange(np.zeros(costs.shape[-1]) if self._given is None else self._given)
        return costs.dot(self._arranged)


class LagrangianReward(Penalty, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Returns `reward - multipliers @ cost`. `info["unshaped_reward"]` keeps the env's own reward.

    `ARCPOCallback` needs no such wrapper. It holds the multipliers of one at 0 while it applies the penalty itself,
    and leaves its own there when training ends.

    :param env: An env with costs in `info`.
    :param multipliers: One for each cost, in order or by name. They are 0 until set.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    """

    def __init__(self, env: gym.Env, multipliers: PerCost | None = None, cost_key: CostKey = "cost") -> None:
        gym.Wrapper.__init__(self, env)
        self._start(env, multipliers, cost_key)
        plain = self._given.tolist() if isinstance(self._given, np.ndarray) else self._given
        gym.utils.RecordConstructorArgs.__init__(self, multipliers=plain, cost_key=cost_key)
        self._needs_meter = not all(map(is_plain, list(wrapper_stack(env))[:-1]))

    def _meter(self) -> None:
        """A wrapper below may skip frames. A copy of the env has lost its meter, so each call checks."""
        if self._needs_meter and vars(self.env).get(meter.ATTRIBUTE) is None:
            meter.set_use(self.env, "penalty", meter.Use(self.reader.keys))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        self._meter()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._meter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = float(reward) - float(self._penalty(self.reader.read(info)))
        info = {"unshaped_reward": float(reward), **info}
        info.pop(meter.NOTE, None)
        return observation, shaped, terminated, truncated, info


class VectorLagrangianReward(Penalty, VectorWrapper):
    """`LagrangianReward` for a Gymnasium vector env, in any autoreset mode.

    :param env: A vector env with costs in its infos.
    :param multipliers: One for each cost, in order or by name. They are 0 until set.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    """

    def __init__(
        self, env: VectorEnv, multipliers: PerCost | None = None, cost_key: CostKey = "cost"
    ) -> None:
        VectorWrapper.__init__(self, env)
        self._start(env, multipliers, cost_key)
        self._base_env = gymnasium_vector.base_vector_env(env)
        gymnasium_vector.check_batched_infos(env)
        self._meter_each_env(env)
        self._next_step = gymnasium_vector.autoreset_mode(env) == AutoresetMode.NEXT_STEP
        self._stepping = np.ones(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._stepping[(options or {}).get("reset_mask", slice(None))] = True
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = gymnasium_vector.step(
            self.env, self._base_env, actions
        )
        shaped = rewards - self._penalty(self.reader.read_batch(infos, self._stepping))
        unshaped = {
            "unshaped_reward": np.array(rewards, dtype=float),
            "_unshaped_reward": np.ones(self.num_envs, bool),
        }
        if self._next_step:
            self._stepping = ~(terminated | truncated)
        return observations, shaped, terminated, truncated, {**unshaped, **infos}
