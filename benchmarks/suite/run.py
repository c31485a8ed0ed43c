"""One run of the suite: train on a task, test the result, and score it."""

import copy
import time
import warnings
from typing import Any

import numpy as np
import torch
from episode_log import EpisodeLog, excess_costs
from stable_baselines3 import PPO

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, Report, certify, evaluate
from safe_acrobot.wrappers import VecEnvAdapter
from suite.baselines import FixedPenalty, PlainLagrangian
from suite.tasks import Task

MOST_TEST_ENVS = 1024
UNITS = [(1.0, 1.0), (100.0, 0.01), (0.01, 100.0)]  # of reward and cost; ARCPO's seeds take them in turn
# Fewer and larger gradient steps than SB3's defaults, which would take ten times as long.
PPO_ROLLOUT = 1024
PPO_SETTINGS: dict[str, Any] = {"learning_rate": 2e-3, "batch_size": 512, "n_epochs": 4}


class Run:
    """Call one `train_` method, and then `score` with its result.

    :param task: What to train on.
    :param seed: Of training and of the test.
    :param rescale: Whether the seed also picks other units for rewards and costs.
    """

    def __init__(self, task: Task, seed: int, rescale: bool = False) -> None:
        torch.set_num_threads(1)
        torch.distributions.Distribution.set_default_validate_args(False)  # the same numbers, sooner
        warnings.simplefilter("ignore")
        self.task = task
        self.seed = seed
        self.units = UNITS[seed % len(UNITS) if rescale else 0]
        self.limits = task.limits_in(self.units[1])
        self.log = EpisodeLog(task.make(task.envs, *self.units))
        self.started = time.perf_counter()

    def train_arcpo(self, **settings: Any) -> Any:
        agent = ARCPO("MlpPolicy", self.log, self.limits, seed=self.seed, **settings)
        if self.task.warm_start:
            agent.cost_limits = [np.inf] * len(self.limits)
            agent.learn(self.task.warm_start)
            agent.cost_limits = self.limits
            self._forget_episodes()
        return agent.learn(self.task.steps).output_policy

    def train_ppo(self, **settings: Any) -> Any:
        callback = ARCPOCallback(self.limits, **settings)
        self.new_ppo().learn(self.task.steps, callback)
        return callback.output_policy

    def train_lagrangian(self, learning_rate: float) -> PPO:
        return self.new_ppo().learn(self.task.steps, PlainLagrangian(self.limits, learning_rate))

    def train_fixed_penalty(self, penalty: float) -> PPO:
        return self.new_ppo().learn(self.task.steps, FixedPenalty(self.limits, np.array([penalty])))

    def new_ppo(self) -> PPO:
        model = PPO(
            "MlpPolicy",
            VecEnvAdapter(self.log),
            seed=self.seed,
            n_steps=PPO_ROLLOUT // self.task.envs,
            **PPO_SETTINGS,
        )
        model.policy.optimizer.param_groups[0]["fused"] = True  # the same Adam, in one call
        if self.task.warm_start:
            model.learn(self.task.warm_start)
            self._forget_episodes()
        return model

    def _forget_episodes(self) -> None:
        self.log.steps.clear()
        self.log.resets.clear()

    def test(self, policy: Any, seed: int, **budget: Any) -> Report:
        """`certify` for an output policy, and `evaluate` for a baseline's last policy."""
        episodes = self.task.episodes
        env = self.task.make(int(np.clip(episodes // 16, 16, MOST_TEST_ENVS)), *self.units)
        if isinstance(policy, PPO):
            return evaluate(policy, env, episodes, self.limits, seed, progress_bar=False)
        policy = copy.copy(policy)
        policy.setup = copy.deepcopy(policy.setup)  # so that no test knows of another's episodes
        return certify(
            policy, env, None if budget else episodes, self.limits, seed, progress_bar=False, **budget
        )[1]

    def against_sequential(self, policy: Any) -> dict[str, Any]:
        """The fixed test of `score`, beside a sequential one that may take twice its steps."""
        fixed = self.report
        assert fixed.test_steps is not None
        sequential = self.test(policy, self.seed, max_steps=2 * fixed.test_steps)
        return {
            f"{name}_{column}": value
            for name, report in (("fixed", fixed), ("sequential", sequential))
            for column, value in (
                ("certified", report.feasible),
                ("steps", report.test_steps),
                ("return", self.normalised(report.mean_return)),
            )
        }

    def normalised(self, returns: Any) -> Any:
        """As fractions of the optimum."""
        return returns / (self.units[0] * self.task.optimum)

    def curves(self) -> np.ndarray:
        """For each window of training: the step, the normalised return, and the largest normalised violation."""
        windows = self.log.windows(self.limits)
        violations = [
            (limit.sign * (column - limit.threshold) if limit.risk is None else column - limit.risk) / size
            for column, limit, size in zip(windows[:, 2:].T, self.limits, self._limit_sizes(), strict=True)
        ]
        returns = self.normalised(windows[:, 1])
        return np.column_stack([windows[:, 0], returns, np.max(violations, axis=0)])

    def _limit_sizes(self) -> list[float]:
        """What a violation is divided by: the limit, or for a limit of 0, one unit of cost."""
        return [_size(limit) or self.units[1] for limit in self.limits]

    def score(self, policy: Any) -> dict[str, Any]:
        """The run's row in the table."""
        report = self.report = self.test(policy, self.seed)
        excess = excess_costs(self.log.windows(self.limits), self.limits) / self._limit_sizes()
        return {
            "certified": report.feasible,
            "normalised_return": self.normalised(report.mean_return),
            "excess": float(excess.max()),
            "seconds": round(time.perf_counter() - self.started, 1),
        }


def _size(limit: Limit) -> float:
    return limit.risk or abs(limit.threshold)
