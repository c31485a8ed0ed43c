"""What people do without this package: a fixed penalty, or plain PPO-Lagrangian."""

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from safe_acrobot.agents import Limit

TARGET_FRACTION = 0.95  # of each limit: a policy that is trained to the limit itself would seldom pass a test


class FixedPenalty(BaseCallback):
    """Subtracts `penalties @ costs` from each reward. Under a floor it adds it."""

    def __init__(self, limits: list[Limit], penalties: np.ndarray) -> None:
        super().__init__()
        self.signs = np.array([limit.sign for limit in limits])
        self.penalties = penalties

    def _on_step(self) -> bool:
        self.costs = self.signs * np.array([np.ravel(info["cost"]) for info in self.locals["infos"]], float)
        self.locals["rewards"] -= self.costs @ self.penalties
        return True


class PlainLagrangian(FixedPenalty):
    """After each rollout, Adam moves the multipliers up the episode costs' violation (Ray and others, 2019)."""

    def __init__(self, limits: list[Limit], learning_rate: float) -> None:
        super().__init__(limits, np.zeros(len(limits)))
        thresholds = self.signs * [limit.threshold for limit in limits]
        self.targets = thresholds - (1 - TARGET_FRACTION) * np.abs(thresholds)
        self.multipliers = torch.from_numpy(self.penalties)  # it shares their memory
        self.optimizer = torch.optim.Adam([self.multipliers], learning_rate, maximize=True)
        self.finished: list[np.ndarray] = []

    def _on_training_start(self) -> None:
        self.running = np.zeros((self.training_env.num_envs, len(self.signs)))

    def _on_step(self) -> bool:
        super()._on_step()
        self.running += self.costs
        self.finished.extend(self.running[self.locals["dones"]])
        self.running[self.locals["dones"]] = 0
        return True

    def _on_rollout_end(self) -> None:
        if self.finished:
            self.multipliers.grad = torch.from_numpy(np.mean(self.finished, axis=0) - self.targets)
            self.optimizer.step()
            self.multipliers.clamp_(min=0)
            self.finished.clear()
