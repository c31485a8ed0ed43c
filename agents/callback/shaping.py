"""The env's own rewards and costs in an SB3 step, and the penalty on them. The env stack is left as it is."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize

from safe_acrobot.wrappers.costs import CostReader
from safe_acrobot.wrappers.lookup import env_attribute, layers
from safe_acrobot.wrappers.vec_lagrangian import VecLagrangianReward


class Shaping:
    """If the user has a Lagrangian wrapper, that applies the penalty. Otherwise `charge` says what is owed."""

    def __init__(self, model: BaseAlgorithm, new_reader: Callable[[VecEnv], CostReader]) -> None:
        assert model.env is not None
        self._env, stack = model.env, list(layers(model.env))
        ours = [layer for layer in stack if isinstance(layer, VecLagrangianReward)]
        below = [layer for layer in stack if isinstance(layer, VecEnv)][-1]
        deeper = env_attribute(below, "shapes_rewards") is not None
        if len(ours) + deeper > 1 or (deeper and env_attribute(below, "shaped_twice")):
            raise ValueError(
                "the env has two Lagrangian wrappers, so the penalty would apply twice: remove one"
            )
        if ours and any(isinstance(layer, VecNormalize) for layer in layers(ours[0])):
            raise ValueError(
                "VecLagrangianReward is outside VecNormalize, where it would see normalised rewards: "
                "put it inside, or remove it, since the callback needs none"
            )
        self._wrapper, self.wrapped = ours[0] if ours else None, bool(ours or deeper)
        self.reader = new_reader(self._env)
        self._own, self._normalizer = CostReader("unshaped_reward"), model.get_vec_normalize_env()
        if self._wrapper is not None:
            self._wrapper.use_reader(self.reader)
        outside = [layer for layer in stack if (self._wrapper or self._normalizer) in list(layers(layer))]
        monitored = deeper or any(isinstance(layer, VecMonitor) for layer in outside)
        self._returns = np.zeros(self._env.num_envs) if monitored else None
        self.mark()

    def set_multipliers(self, multipliers: np.ndarray, names: tuple[str, ...]) -> None:
        """Those of the user's wrapper. They go by name, once there are names, since it may have another order."""
        values = dict(zip(names, multipliers.tolist(), strict=True)) if names else multipliers
        if self._wrapper is not None:
            self._wrapper.set_multipliers(values)
        elif self.wrapped:
            self._env.env_method("set_multipliers", values)

    def given(self, step: dict[str, Any]) -> np.ndarray:
        """The rewards that a replay buffer would store."""
        return np.array(step["rewards"] if self._normalizer is None else self._normalizer.old_reward, float)

    def read(self, step: dict[str, Any]) -> np.ndarray:
        """The step's own rewards and costs (N, 1 + K). A monitor that saw other rewards has its return put right."""
        infos = step["infos"]
        if self._wrapper is not None:
            rewards, costs = self._wrapper.last_rewards, self._wrapper.last_costs
        elif self.wrapped:
            rewards, costs = self._own.read_each(infos)[:, 0], self.reader.read_each(infos)
        else:
            rewards, costs = self.given(step), self.reader.read_each(infos)
            for info, reward in zip(infos, rewards.tolist(), strict=True):
                info["unshaped_reward"] = reward
        if self._returns is not None:
            self._returns += rewards
            for env in np.flatnonzero(step["dones"]).tolist():
                if "episode" in infos[env]:
                    infos[env]["episode"]["r"] = float(self._returns[env])
                self._returns[env] = 0
        return np.concatenate([rewards[:, None], costs], axis=1)

    def mark(self) -> None:
        """Note VecNormalize's statistics of the reward before a step, so that `charge` can take it again."""
        if (normalizer := self._normalizer) is not None:
            self._before = normalizer.returns.copy(), dict(vars(normalizer.ret_rms))

    def charge(self, step: dict[str, Any], penalty: np.ndarray) -> np.ndarray:
        """Show later callbacks the shaped rewards. Returns what must be added to the ones that SB3 holds."""
        owed, normalizer = -penalty, self._normalizer
        if normalizer is not None:
            paid = normalizer.normalize_reward(normalizer.old_reward)
            normalizer.old_reward = (normalizer.old_reward - penalty).astype(np.float32)
            if normalizer.training:
                normalizer.returns = self._before[0]
                vars(normalizer.ret_rms).update(self._before[1])
                normalizer._update_reward(normalizer.old_reward)
                normalizer.returns[step["dones"]] = 0
                self.mark()
            owed = normalizer.normalize_reward(normalizer.old_reward) - paid
        step["rewards"] = (step["rewards"] + owed).astype(np.float32)
        return owed
