"""The env's own rewards and costs in an SB3 step, and the penalty on them. The env stack is left as it is."""

from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from safe_acrobot import compat
from safe_acrobot.wrappers.cost_vec_env import stepped_in
from safe_acrobot.wrappers.layout import PerCost
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack
from safe_acrobot.wrappers.steps import CheckedStep, StepChecker
from safe_acrobot.wrappers.vec_lagrangian import VecLagrangianReward


def set_wrappers_multipliers(env: Any, multipliers: PerCost) -> None:
    """Those of the user's Lagrangian wrapper, if there is one."""
    stack = [layer for layer in wrapper_stack(env) if isinstance(layer, VecEnv)]
    outer = [layer for layer in stack if isinstance(layer, VecLagrangianReward)]
    has_inner = env_attribute(stack[-1], "shapes_rewards") is not None
    if len(outer) + has_inner > 1 or env_attribute(stack[-1], "shaped_twice"):
        raise ValueError("the env has two Lagrangian wrappers, so the penalty would apply twice: remove one")
    if outer:
        outer[0].set_multipliers(multipliers)
    elif has_inner:
        env.env_method("set_multipliers", multipliers)


class Shaping:
    """The penalty goes on the rewards that reach SB3, whatever wrappers the env has."""

    def __init__(self, model: BaseAlgorithm) -> None:
        self._normalizer = model.get_vec_normalize_env()
        monitors = [layer for layer in wrapper_stack(model.env) if isinstance(layer, VecMonitor)]
        is_outside = any(self._normalizer in wrapper_stack(monitor) for monitor in monitors)
        self._returns = np.zeros(model.n_envs) if is_outside else None
        self._shown: tuple[np.ndarray, np.ndarray] | None = None
        self.mark()

    def read(self, step: dict[str, Any], checker: StepChecker) -> tuple[np.ndarray, CheckedStep]:
        """The learner's rewards before the penalty, and the step. It corrects a monitor of scaled rewards."""
        infos = step["infos"]
        rewards = np.array(
            step["rewards"] if self._normalizer is None else self._normalizer.old_reward, float
        )
        costs = checker.reader.read_each(infos)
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
        again. A wrapper inside VecNormalize would need none of this, but the callback must not change the user's stack.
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
