"""The counterpart of SB3's `EvalCallback` for a run with limits."""

from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from safe_acrobot.agents.callback.callback import all_callbacks
from safe_acrobot.agents.constrained import Constrained, charts
from safe_acrobot.agents.evaluation.evaluation import check_episodes, evaluate
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.actors import Blueprint, snapshot
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.storage import PathLike
from safe_acrobot.wrappers.costs import CostKey, PerCost
from safe_acrobot.wrappers.lookup import layers


class ConstrainedEvalCallback(BaseCallback):
    """Every `eval_freq` calls, evaluates the model; keeps the one of highest return that meets the limits.

    `best_policy` and `best_report` are None until one does. `best_model_save_path` gets `best_model` in the
    model's own format, and `best_policy.safetensors` for `load_policy`. The limits, `cost_key` and discount
    default to training's. The best of many evaluations is flattered: `evaluate` it afresh for evidence.
    """

    def __init__(
        self,
        eval_env: Any,
        cost_limits: PerCost | None = None,
        *,
        n_eval_episodes: int = 50,
        eval_freq: int = 10_000,
        best_model_save_path: PathLike | None = None,
        cost_key: CostKey | None = None,
        deterministic: bool = False,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        check_episodes(n_eval_episodes)
        if eval_freq < 1:
            raise ValueError(f"eval_freq must be at least 1, not {eval_freq}")
        self.eval_env, self.n_eval_episodes, self.eval_freq = eval_env, n_eval_episodes, eval_freq
        self.cost_limits, self.cost_key, self.deterministic = cost_limits, cost_key, deterministic
        self.best_model_save_path, self._discount = best_model_save_path, 1.0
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
        for trainer in [self.model, *all_callbacks(self.locals.get("callback"))]:
            if isinstance(trainer, Constrained):
                self.cost_limits = trainer.cost_limits if self.cost_limits is None else self.cost_limits
                self.cost_key, self._discount = (
                    self.cost_key or trainer.cost_key,
                    trainer.settings.cost_discount,
                )

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        policy = OutputPolicy(
            Blueprint.of(self.model), [snapshot(self.model)], [1.0], cost_discount=self._discount
        )
        seed = None if self.model.seed is None else self.model.seed + self.n_calls
        report = self.last_report = evaluate(
            *(policy, self.eval_env, self.n_eval_episodes, self.cost_limits, seed),
            cost_key=self.cost_key or "cost",
            deterministic=self.deterministic,
        )
        values = {"eval/mean_reward": report.mean_return, "eval/feasible": float(report.feasible)}
        for name, mean, bound in zip(
            report.cost_names, report.mean_costs, report.cost_upper_bounds, strict=True
        ):
            values |= {f"eval_cost/{name}": float(mean), f"eval_bound/{name}": float(bound)}
        charts.record(self.logger, values)
        self.logger.dump(self.num_timesteps)
        if self.verbose:
            print(report)
        if report.feasible and report.mean_return > (
            self.best_report.mean_return if self.best_report else -np.inf
        ):
            self.best_policy, self.best_report = policy, report
            if self.best_model_save_path is not None:
                policy.save(Path(self.best_model_save_path, "best_policy.safetensors"))
                self.model.save(Path(self.best_model_save_path, "best_model"))
        return True
