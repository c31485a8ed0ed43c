"""The counterpart of SB3's `EvalCallback` for a run with limits."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, EventCallback, StopTrainingOnNoModelImprovement

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import (
    CostLimits,
    Limits,
    checked_limits,
    default_episodes,
    stored_limits,
)
from safe_acrobot.agents.constraints.record import Record
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import CONFIDENCE
from safe_acrobot.agents.storage import (
    PathLike,
)
from safe_acrobot.agents.testing.certificate.runs import policy_of_model
from safe_acrobot.agents.testing.evaluation.evaluation import (
    check_episodes,
    is_far_over,
    setup_of,
    with_report,
)
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator
from safe_acrobot.agents.testing.evaluation.verdict import Size
from safe_acrobot.agents.training.best_folder import BestFolder, limits_tested_in
from safe_acrobot.agents.training.callback.nesting import all_callbacks
from safe_acrobot.agents.training.constrained import charts
from safe_acrobot.agents.training.constrained.constrained import ConstrainedMixin
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey
from safe_acrobot.wrappers.layout import PerCost, as_numbers
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack

LONGEST_CONFIRMATION = 2  # times the default size of a test


class ConstrainedEvalCallback(EventCallback):
    """Evaluates the model now and then, and keeps the one of highest return that meets the limits.

    A new best must pass a second test on fresh episodes, which is as long as it needs to be. All of those tests share
    one 5% chance of error. If a limit changes, the best is tested again, and dropped unless it passes.
    `best_policy` and `best_report` are None, and `best_mean_reward` is -inf, until a model has passed.
    `last_report` and `last_mean_reward` are those of the latest evaluation.

    :param eval_env: Where to evaluate. It must not be the training env.
    :param cost_limits: One for each cost. By default, those of training.
    :param n_eval_episodes: Of each evaluation, which only decides whether the second test is worth making.
    :param eval_freq: Evaluate at every `eval_freq` calls. Each call is one step of all the training envs.
    :param best_model_save_path: A folder for `best_model`, in the model's own format, and for
        `best_policy.safetensors`, which `load_policy` reads. A better policy that is already there is kept.
    :param cost_key: The key of `info` that holds the costs, or several keys. By default, the one of training.
    :param deterministic: Whether to take the most likely action. Unlike in SB3, actions are sampled by default.
    :param max_cost: The most that one episode can cost, as in `evaluate`.
    :param callback_on_new_best: Called when a new best has passed, such as `StopTrainingOnRewardThreshold`.
    :param callback_after_eval: Called after each evaluation, such as `StopTrainingOnNoModelImprovement`. That
        one starts to count only once a model has met the limits.
    :param verbose: With 1, each report is printed.
    """

    def __init__(
        self,
        eval_env: AnyEnv,
        cost_limits: CostLimits | None = None,
        *,
        n_eval_episodes: int = 50,
        eval_freq: int = 10_000,
        best_model_save_path: PathLike | None = None,
        cost_key: CostKey | None = None,
        deterministic: bool = False,
        max_cost: PerCost | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(callback_after_eval, verbose)
        check_episodes(n_eval_episodes)
        if eval_freq < 1:
            raise ValueError(f"eval_freq must be at least 1, not {eval_freq}")
        if cost_limits is not None:
            checked_limits(cost_limits)
        if max_cost is not None:
            as_numbers(max_cost, "max_cost")
        self.eval_env = eval_env
        self.cost_limits = cost_limits
        self.n_eval_episodes = n_eval_episodes
        self.eval_freq = eval_freq
        self.best_model_save_path = best_model_save_path
        self.cost_key = cost_key
        self.deterministic = deterministic
        self.max_cost = max_cost
        self.callback_on_new_best = callback_on_new_best
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self.best_policy: OutputPolicy | None = None
        self.best_report: Report | None = None
        self.last_report: Report | None = None
        self.best_mean_reward = -np.inf
        self.last_mean_reward = -np.inf
        self._trainer: ConstrainedMixin | None = None
        self._confirmations = 0
        self._tests = 0
        self._terms: Any = None  # the limits at the last evaluation
        self._record = Record()  # for a model that is trained without limits
        self._folder: BestFolder | None = None

    def _init_callback(self) -> None:
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        super().update_child_locals(locals_)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.update_locals(locals_)

    def _on_training_start(self) -> None:
        training = [*wrapper_stack(self.model.env)]
        training += [layer for env in getattr(training[-1], "envs", ()) for layer in wrapper_stack(env)]
        if any(layer is self.eval_env for layer in training):
            raise ValueError(
                "eval_env is the training env, whose episodes evaluation would cut: make another"
            )
        trainers = [self.model, *all_callbacks(self.locals.get("callback"))]
        self._trainer = next((each for each in trainers if isinstance(each, ConstrainedMixin)), None)
        if self.best_model_save_path is None:
            self._folder = None
        elif self._folder is None or self._folder.path != Path(self.best_model_save_path):
            self._folder = BestFolder(self.best_model_save_path)
        if self._trainer is None:
            # With no limits from anywhere, this fails now and not at the first evaluation.
            self._evaluator(sequential=False)
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)

    def _given_limits(self) -> CostLimits | None:
        if self.cost_limits is None and self._trainer is not None:
            return self._trainer.setup.limits_by_name()
        return self.cost_limits

    def _evaluator(self, sequential: bool) -> Evaluator:
        setup = setup_of(self._trainer or self.model)
        if self._trainer is None:  # then nothing else counts the steps of training, or keeps what was seen
            self._record.take_in(setup.record)
            self._record.steps = self.n_calls
            self._record.add_training(setup.record.worst())
            setup = replace(setup, masked=self.locals.get("use_masking"), record=self._record)
        env = as_vec_env(self.eval_env)
        evaluation_setup = EvaluationSetup(
            env, setup, self._given_limits(), self.cost_key, self.max_cost, sequential
        )
        self._tests += 1
        return Evaluator(
            env,
            evaluation_setup,
            self.model.seed,
            stream=(2 + self.model.num_timesteps) * 2**20 + self._tests,
        )

    def _candidate(self, evaluation_setup: EvaluationSetup) -> OutputPolicy:
        """The model as it stands, with the worst episodes of its recent training."""
        policy = policy_of_model(self.model, self.locals.get("new_obs"), evaluation_setup.setup)
        policy.deterministic = self.deterministic
        if self._trainer is not None and self._trainer.controller is not None:
            worst = self._trainer.controller.recent_worst()
            policy = policy.with_members([policy.members[0].with_worst(worst)], policy.weights)
        return policy.reloaded()

    def _confirm(self, policy: OutputPolicy, first: Report, to_beat: float) -> OutputPolicy | None:
        """The policy with the report of a second test, if it passes that with a better return.

        Test k is sequential, and may err with a chance of 5% / (k (k + 1)). Its cap grows, to be no harder to pass.
        """
        limits = Limits([part.limit for part in first.limits.values()])
        most = max(default_episodes(limits), self.n_eval_episodes)
        if not first.feasible and (first.episodes_needed or np.inf) > LONGEST_CONFIRMATION * most:
            return None
        self._confirmations += 1
        evaluator = self._evaluator(sequential=True)
        evaluator.error = (1 - CONFIDENCE) / (self._confirmations * (self._confirmations + 1))
        most = math.ceil(LONGEST_CONFIRMATION * most * math.log(evaluator.error, 1 - CONFIDENCE))
        policy = with_report(policy, evaluator, Size(most, self.n_eval_episodes), recorder=_put_on_record)
        assert policy.report is not None
        # Its chance of error is this callback's to spend, so it cannot be extended.
        policy.report = replace(policy.report, evidence=None)
        return policy if policy.report.feasible and policy.report.mean_return > to_beat else None

    def _set_best(self, policy: OutputPolicy | None) -> None:
        self.best_policy = policy
        self.best_report = None if policy is None else policy.report
        self.best_mean_reward = -np.inf if self.best_report is None else self.best_report.mean_return

    def _first_test(self, policy: OutputPolicy | None = None) -> tuple[OutputPolicy, Report]:
        evaluator = self._evaluator(sequential=False)
        policy = policy or self._candidate(evaluator.evaluation_setup)
        policy = with_report(policy, evaluator, Size(self.n_eval_episodes), recorder=_put_on_record)
        assert policy.report is not None
        return policy, policy.report

    def _judge_again_if_changed(self) -> None:
        """A best policy is best only under the limits that it was tested against."""
        limits = self._given_limits()
        if limits is None:
            limits = env_attribute(self.eval_env, "cost_limits")
        terms = stored_limits(limits)
        if self._terms is not None and terms != self._terms and (earlier := self.best_report) is not None:
            policy, report = self._first_test(self.best_policy)
            if limits_tested_in(report) != limits_tested_in(earlier):
                self._set_best(self._confirm(policy, report, -np.inf))
                if self._folder is not None:
                    self._folder.change_limits(earlier, report, self.best_policy)
                for child in all_callbacks(self.callback):
                    if isinstance(child, StopTrainingOnNoModelImprovement):
                        child.last_best_mean_reward = -np.inf
        self._terms = terms

    def _on_rollout_start(self) -> None:
        if self.best_policy is not None:
            self._judge_again_if_changed()

    def _on_training_end(self) -> None:
        self._on_rollout_start()

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        self._judge_again_if_changed()
        policy, report = self._first_test()
        self.last_report = report
        self.last_mean_reward = report.mean_return
        self._log(report)

        keep_training = True
        if report.mean_return > self.best_mean_reward and (
            best := self._confirm(policy, report, self.best_mean_reward)
        ):
            self._set_best(best)
            if self._folder is not None:
                self._folder.save_if_better(self.model, best)
            if self.callback_on_new_best is not None:
                keep_training = self.callback_on_new_best.on_step()
        if self.best_report is None:
            for child in all_callbacks(self.callback):
                if isinstance(child, StopTrainingOnNoModelImprovement):
                    child.no_improvement_evals = -1  # so that this evaluation brings its count to 0
        return keep_training and self._on_event()

    def _log(self, report: Report) -> None:
        values = {"eval/mean_reward": report.mean_return, "eval/feasible": float(report.feasible)}
        for name, limit in report.limits.items():
            values |= {f"eval_cost/{name}": limit.estimate, f"eval_bound/{name}": limit.bound}
        charts.record(self.logger, values)
        self.logger.dump(self.num_timesteps)
        if self.verbose:
            print(report)


def _put_on_record(member: Member, played: Episodes, setup: EvaluationSetup, deterministic: bool) -> Member:
    """A model that is plainly over a limit counts as its training does, and so only until that is early."""
    worst = setup.worst_of(played, deterministic)
    record = setup.setup.record
    (record.add_training if is_far_over(played, setup.limits) else record.add_test)(worst)
    return member.with_worst(worst)
