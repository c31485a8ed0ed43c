"""The counterpart of SB3's `EvalCallback` for a run with limits."""

import math
from pathlib import Path
from typing import Any, cast

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from safe_acrobot.agents.callback.callback import all_callbacks
from safe_acrobot.agents.constrained import Constrained, charts
from safe_acrobot.agents.evaluation.arena import Arena
from safe_acrobot.agents.evaluation.evaluation import check_episodes, tested
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.blueprint import Blueprint, snapshot
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import CONFIDENCE
from safe_acrobot.agents.storage import PathLike, check_writable
from safe_acrobot.wrappers.costs import CostKey, PerCost
from safe_acrobot.wrappers.lookup import layers

BEST_POLICY = "best_policy.safetensors"


class ConstrainedEvalCallback(BaseCallback):
    """Every `eval_freq` calls, evaluates the model; keeps the one of highest return that meets the limits.

    `best_policy` and `best_report` are None until one does. `best_model_save_path` gets `best_model` in the
    model's own format, and `best_policy.safetensors` for `load_policy`. The limits, `cost_key` and discount
    default to training's. A new best must pass again on fresh episodes, and those tests share one 5% of error.
    """

    def __init__(
        self,
        eval_env: Any,
        cost_limits: CostLimits | None = None,
        *,
        n_eval_episodes: int = 50,
        eval_freq: int = 10_000,
        best_model_save_path: PathLike | None = None,
        cost_key: CostKey | None = None,
        deterministic: bool = False,
        max_cost: PerCost | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        check_episodes(n_eval_episodes)
        if eval_freq < 1:
            raise ValueError(f"eval_freq must be at least 1, not {eval_freq}")
        self.eval_env, self.n_eval_episodes, self.eval_freq = eval_env, n_eval_episodes, eval_freq
        self.cost_limits, self.cost_key, self.deterministic = cost_limits, cost_key, deterministic
        self.best_model_save_path, self.max_cost = best_model_save_path, max_cost
        self._trainer: Constrained | None = None
        self._confirmations = 0
        self.best_policy: OutputPolicy | None = None
        self.best_report: Report | None = None
        self.last_report: Report | None = None

    def _on_training_start(self) -> None:
        training = [*layers(self.model.env)]
        training += [layer for env in getattr(training[-1], "envs", ()) for layer in layers(env)]
        if any(layer is self.eval_env for layer in training):
            raise ValueError(
                "eval_env is the training env, whose episodes evaluation would cut: make another"
            )
        trainers = [self.model, *all_callbacks(self.locals.get("callback"))]
        self._trainer = next((each for each in trainers if isinstance(each, Constrained)), None)
        if self.best_model_save_path is not None:
            check_writable(Path(self.best_model_save_path, BEST_POLICY))

    def _candidate(self) -> tuple[OutputPolicy, Arena]:
        """The model as it stands, which answers for the worst episodes of its recent training too."""
        trainer, member = self._trainer, snapshot(self.model)
        if trainer is not None and trainer.controller is not None:
            member = member.having_seen(trainer.controller.recent_worst())
        limits = trainer.cost_limits if trainer and self.cost_limits is None else self.cost_limits
        key = self.cost_key or (trainer.cost_key if trainer else None)
        discount = trainer.cost_discount if trainer else 1.0
        seed = None if self.model.seed is None else self.model.seed + self.n_calls
        arena = Arena(self.eval_env, None, limits, seed, key, self.max_cost, discount)
        terms = discount, arena.given, arena.cost_key, self.deterministic
        return OutputPolicy(Blueprint.of(self.model), [member], [1.0], None, *terms), arena

    def _is_best(self, report: Report) -> bool:
        return report.feasible and report.mean_return > (
            self.best_report.mean_return if self.best_report else -np.inf
        )

    def _confirm(self, policy: OutputPolicy, arena: Arena) -> None:
        """Test k may err with a chance of 5% / (k (k + 1)). It has more episodes, to be no harder to pass."""
        k = self._confirmations = self._confirmations + 1
        arena.error = (1 - CONFIDENCE) / (k * (k + 1))
        policy = tested(
            policy, arena, math.ceil(self.n_eval_episodes * math.log(arena.error, 1 - CONFIDENCE))
        )
        if self._is_best(cast(Report, policy.report)):
            self.best_policy, self.best_report = policy, policy.report
            if self.best_model_save_path is not None:
                policy.save(Path(self.best_model_save_path, BEST_POLICY))
                self.model.save(Path(self.best_model_save_path, "best_model"))

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        policy, arena = self._candidate()
        if self.last_report is None:
            arena.warn_if_too_few(self.n_eval_episodes)
        policy = tested(policy, arena, self.n_eval_episodes)
        report = self.last_report = cast(Report, policy.report)
        values = {"eval/mean_reward": report.mean_return, "eval/feasible": float(report.feasible)}
        for name, own in report.limits.items():
            values |= {f"eval_cost/{name}": own.estimate, f"eval_bound/{name}": own.bound}
        charts.record(self.logger, values)
        self.logger.dump(self.num_timesteps)
        if self.verbose:
            print(report)
        if self._is_best(report):
            self._confirm(policy, arena)
        return True
