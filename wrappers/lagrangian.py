"""reward - multipliers @ cost, for a Gymnasium env and a Gymnasium vector env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from safe_acrobot.wrappers import gymnasium_vector
from safe_acrobot.wrappers.costs import CostKey, CostReader, PerCost, as_numbers, cost_reader
from safe_acrobot.wrappers.lookup import env_attribute


class Penalty:
    """The multipliers, as all three wrappers hold them. They are 0 until set."""

    shapes_rewards = True  # a mark that can be asked for across processes

    def _start(self, env: Any, multipliers: PerCost | None, cost_key: CostKey) -> None:
        self.cost_key = cost_key
        self.shaped_twice = env_attribute(env, "shapes_rewards") is not None
        names = env_attribute(env, "cost_names")
        self.reader = cost_reader(env, cost_key)
        self._given: PerCost | None = None
        self._arranged: np.ndarray | None = None
        self._count = len(names) if names is not None and cost_key == "cost" else None
        if multipliers is not None:
            self.set_multipliers(multipliers)

    def use_reader(self, reader: CostReader) -> None:
        """Read costs as the callback does, in the order of its multipliers. They are 0 until it sets them.

        :param reader: The callback's.
        """
        self.reader = reader
        self._given = None
        self._arranged = None

    def set_multipliers(self, multipliers: PerCost) -> None:
        """Use these from the next step on.

        :param multipliers: One for each cost, in order or by name. None may be negative.
        """
        values = as_numbers(multipliers, "multipliers")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"multipliers must be finite and not negative, found {values.tolist()}")
        if self.reader.names:
            self._arranged = self.reader.arrange(multipliers, "multipliers")
        elif self._count not in (None, len(values)):
            raise ValueError(f"multipliers has {len(values)} values but the env has {self._count} costs")
        self._given = dict(multipliers) if isinstance(multipliers, Mapping) else values

    @property
    def multipliers(self) -> np.ndarray:
        """Those in force, in reward per unit of cost."""
        if self._arranged is not None:
            return self._arranged.copy()
        return np.zeros(self._count or 0) if self._given is None else as_numbers(self._given, "multipliers")

    def _penalty(self, costs: np.ndarray) -> Any:
        if self._arranged is None:
            given = np.zeros(costs.shape[-1]) if self._given is None else self._given
            self._arranged = self.reader.arrange(given, "multipliers")
        return costs.dot(self._arranged)


class LagrangianReward(Penalty, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Returns `reward - multipliers @ cost`. `info["unshaped_reward"]` keeps the env's own reward.

    `ARCPOCallback` needs no such wrapper, but sets the multipliers of one that it finds.

    :param env: An env with costs in `info`.
    :param multipliers: One for each cost, in order or by name. They are 0 until set.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    """

    def __init__(self, env: gym.Env, multipliers: PerCost | None = None, cost_key: CostKey = "cost") -> None:
        gym.Wrapper.__init__(self, env)
        self._start(env, multipliers, cost_key)
        plain = self._given.tolist() if isinstance(self._given, np.ndarray) else self._given
        gym.utils.RecordConstructorArgs.__init__(self, multipliers=plain, cost_key=cost_key)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = float(reward) - float(self._penalty(self.reader.read(info)))
        return observation, shaped, terminated, truncated, {"unshaped_reward": float(reward), **info}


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
        self._next_step = autoreset_mode(env) == AutoresetMode.NEXT_STEP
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


def autoreset_mode(env: VectorEnv) -> AutoresetMode:
    # The attribute comes first: Gymnasium's own vector envs may share one metadata dict between instances.
    mode = getattr(env.unwrapped, "autoreset_mode", None)
    return AutoresetMode(mode or env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
