"""The env's own rewards and costs in an SB3 step, and the penalty on them. The env stack is left as it is."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize

from safe_acrobot import compat
from safe_acrobot.wrappers.cost_vec_env import stepped_in
from safe_acrobot.wrappers.costs import CostReader
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack
from safe_acrobot.wrappers.steps import CheckedStep, StepChecker
from safe_acrobot.wrappers.vec_lagrangian import VecLagrangianReward


class Shaping:
    """If the user has a Lagrangian wrapper, that applies the penalty. Otherwise `penalize` does."""

    def __init__(self, model: BaseAlgorithm, new_reader: Callable[[VecEnv], CostReader]) -> None:
        assert model.env is not None
        self._env = model.env
        stack = list(wrapper_stack(model.env))
        vec_wrappers = [layer for layer in stack if isinstance(layer, VecLagrangianReward)]
        base_env = [layer for layer in stack if isinstance(layer, VecEnv)][-1]
        has_inner_wrapper = env_attribute(base_env, "shapes_rewards") is not None
        if len(vec_wrappers) + has_inner_wrapper > 1 or (
            has_inner_wrapper and env_attribute(base_env, "shaped_twice")
        ):
            raise ValueError(
                "the env has two Lagrangian wrappers, so the penalty would apply twice: remove one"
            )
        if vec_wrappers and any(isinstance(layer, VecNormalize) for layer in wrapper_stack(vec_wrappers[0])):
            raise ValueError(
                "VecLagrangianReward is outside VecNormalize, where it would see normalised rewards: "
                "put it inside, or remove it, since the callback needs none"
            )
        self._wrapper = vec_wrappers[0] if vec_wrappers else None
        self.wrapped = bool(vec_wrappers or has_inner_wrapper)
        self.reader = new_reader(self._env)
        self._reward_reader = CostReader("unshaped_reward")
        self._normalizer = model.get_vec_normalize_env()
        if self._wrapper is not None:
            self._wrapper.use_reader(self.reader)
        outside = [
            layer for layer in stack if (self._wrapper or self._normalizer) in list(wrapper_stack(layer))
        ]
        monitored = has_inner_wrapper or any(isinstance(layer, VecMonitor) for layer in outside)
        self._returns = np.zeros(self._env.num_envs) if monitored else None
        self._shown: tuple[np.ndarray, np.ndarray] | None = None
        self.mark()

    def set_multipliers(self, multipliers: np.ndarray, names: tuple[str, ...]) -> None:
        """Those of the user's wrapper. They go by name, once there are names, since it may have another order."""
        values = dict(zip(names, multipliers.tolist(), strict=True)) if names else multipliers
        if self._wrapper is not None:
            self._wrapper.set_multipliers(values)
        elif self.wrapped:
            self._env.env_method("set_multipliers", values)

    def stored_rewards(self, step: dict[str, Any]) -> np.ndarray:
        """The rewards that a replay buffer would store."""
        return np.array(step["rewards"] if self._normalizer is None else self._normalizer.old_reward, float)

    def read(self, step: dict[str, Any], checker: StepChecker) -> tuple[np.ndarray, CheckedStep]:
        """The learner's rewards before the penalty, and the checked step. It corrects a monitor that saw a penalty."""
        infos = step["infos"]
        if self._wrapper is not None:
            rewards = self._wrapper.last_rewards
            costs = self._wrapper.last_costs
        elif self.wrapped:
            rewards = self._reward_reader.read_each(infos)[:, 0]
            costs = self.reader.read_each(infos)
        else:
            rewards = self.stored_rewards(step)
            costs = self.reader.read_each(infos)
            for info, reward in zip(infos, rewards.tolist(), strict=True):
                info["unshaped_reward"] = reward
        checked = checker.checked(rewards, costs, np.array(step["dones"], bool), stepped_in(infos), infos)
        if self._returns is not None:
            self._returns += checked.rewards
            for env in np.flatnonzero(checked.ends).tolist():
                if "episode" in infos[env]:
                    infos[env]["episode"]["r"] = float(self._returns[env])
                self._returns[env] = 0
        return rewards, checked

    def mark(self) -> None:
        """Note VecNormalize's statistics of the reward before a step, so that `penalize` can redo their update."""
        if (normalizer := self._normalizer) is not None:
            self._statistics_before = normalizer.returns.copy(), dict(vars(normalizer.ret_rms))

    def penalize(self, step: dict[str, Any], penalty: np.ndarray) -> np.ndarray:
        """Return what must be added to the rewards that SB3 holds.

        VecNormalize has by now updated its statistics with the unshaped reward, so that update is undone and made
        again. A Lagrangian wrapper inside VecNormalize needs none of this, but the callback must not change the
        user's stack of wrappers, and the penalty of a `Limit` is beyond what that wrapper can apply.
        """
        reward_correction = -penalty
        normalizer = self._normalizer
        if normalizer is not None:
            unshaped = normalizer.normalize_reward(normalizer.old_reward)
            normalizer.old_reward = (normalizer.old_reward - penalty).astype(np.float32)
            if normalizer.training:
                normalizer.returns = self._statistics_before[0]
                vars(normalizer.ret_rms).update(self._statistics_before[1])
                compat.update_reward_statistics(normalizer, normalizer.old_reward)
                normalizer.returns[step["dones"]] = 0
                self.mark()
            reward_correction = normalizer.normalize_reward(normalizer.old_reward) - unshaped
        return reward_correction

    def show(self, step: dict[str, Any], reward_correction: np.ndarray) -> None:
        """Give later callbacks the shaped rewards, in a new array, since SB3's may be the env's own."""
        step["rewards"] = (step["rewards"] + reward_correction).astype(np.float32)
        self._shown = step["rewards"], step["rewards"].copy()

    def take_edits(self) -> np.ndarray | None:
        """What later callbacks added to that array, as they do for intrinsic rewards."""
        shown = self._shown
        self._shown = None
        return None if shown is None or np.array_equal(*shown) else shown[0] - shown[1]
