"""Finds the Lagrangian wrapper in an SB3 model's env stack, or adds one in the right place."""

from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize

from safe_acrobot.wrappers.costs import CostKey, CostReader, PerCost, cost_reader
from safe_acrobot.wrappers.lookup import env_attribute, layers
from safe_acrobot.wrappers.vec_lagrangian import VecLagrangianReward


class _Unlisted:
    """Hides a wrapper from `EvalCallback`, which wants the training and evaluation stacks to match."""

    def __init__(self, venv: VecEnv) -> None:
        self.venv = venv

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["venv"], name)


class Shaping:
    """The one wrapper that applies the penalty, and the env's own rewards and costs behind it."""

    def __init__(self, model: BaseAlgorithm, cost_key: CostKey, limits: PerCost | None) -> None:
        assert model.env is not None
        self._env, stack = model.env, list(layers(model.env))
        ours = [layer for layer in stack if isinstance(layer, VecLagrangianReward)]
        below = [layer for layer in stack if isinstance(layer, VecEnv)][-1]
        deeper = env_attribute(below, "shapes_rewards") is not None
        if len(ours) + deeper > 1 or (deeper and env_attribute(below, "shaped_twice")):
            raise ValueError(
                "the env has two Lagrangian wrappers, so the penalty would apply twice: remove one"
            )
        normalizer = model.get_vec_normalize_env()
        if ours and any(isinstance(layer, VecNormalize) for layer in layers(ours[0])):
            raise ValueError(
                "VecLagrangianReward is outside VecNormalize, where it would see normalised rewards: "
                "put it inside, or remove it and let the callback add it"
            )
        self._wrapper = ours[0] if ours else None
        if ours or deeper:
            theirs = env_attribute(self._env, "cost_key")
            if cost_key not in ("cost", theirs) and list(cost_key) != list(theirs):
                raise ValueError(
                    f"the wrapper reads the cost from {theirs!r} but the callback from {cost_key!r}"
                )
            cost_key = theirs
        elif normalizer is None:
            model.env = self._wrapper = VecLagrangianReward(self._env, cost_key=cost_key)
        else:
            self._wrapper = VecLagrangianReward(normalizer.venv, cost_key=cost_key)
            normalizer.venv = _Unlisted(self._wrapper)  # type: ignore[assignment]

        self.reader, self._own = cost_reader(self._env, cost_key, limits), CostReader("unshaped_reward")
        if self._wrapper is not None:
            if not self._wrapper.reader.names:
                self._wrapper.reader = self.reader
            self.reader = self._wrapper.reader
        outside = [layer for layer in layers(model.env) if self._wrapper in list(layers(layer))]
        monitored = deeper or any(isinstance(layer, VecMonitor) for layer in outside)
        self._returns = np.zeros(self._env.num_envs) if monitored else None

    def set_multipliers(self, multipliers: np.ndarray) -> None:
        if self._wrapper is not None:
            self._wrapper.set_multipliers(multipliers)
        else:
            named = dict(zip(self.reader.names, multipliers.tolist(), strict=False))
            by_name = len(named) == len(multipliers)
            self._env.env_method("set_multipliers", named if by_name else multipliers)

    def read(self, infos: Any, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latest step's own rewards and costs. A monitor that saw the penalty has its return put right."""
        if self._wrapper is not None:
            rewards, costs = self._wrapper.last_rewards, self._wrapper.last_costs
        else:
            rewards, costs = self._own.read_each(infos)[:, 0], self.reader.read_each(infos)
        if self._returns is not None:
            self._returns += rewards
            for env in np.flatnonzero(ended).tolist():
                if "episode" in infos[env]:
                    infos[env]["episode"]["r"] = float(self._returns[env])
                self._returns[env] = 0
        return rewards, costs
