"""reward - multipliers @ cost, for an SB3 VecEnv."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.lagrangian import Penalty
from safe_acrobot.wrappers.layout import PerCost


class VecLagrangianReward(Penalty, VecEnvWrapper):
    """`LagrangianReward` for an SB3 VecEnv. It belongs inside `VecNormalize`.

    `last_rewards` (N,) and `last_costs` (N, K) are those of the latest step, before shaping.

    :param venv: A VecEnv with costs in its infos.
    :param multipliers: One for each cost, in order or by name. They are 0 until set.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    """

    def __init__(self, venv: VecEnv, multipliers: PerCost | None = None, cost_key: CostKey = "cost") -> None:
        VecEnvWrapper.__init__(self, venv)
        self._start(venv, multipliers, cost_key)
        self._meter_each_env(venv)
        self.last_rewards = np.zeros(0)
        self.last_costs = np.zeros(0)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self.last_rewards = rewards
        self.last_costs = self.reader.read_each(infos)
        if not self.shaped_twice:
            for info, reward in zip(infos, rewards.tolist(), strict=True):
                info["unshaped_reward"] = reward
        return observations, (rewards - self._penalty(self.last_costs)).astype(np.float32), dones, infos
