"""The counterpart of SB3's `EvalCallback` for a run with limits."""

import itertools
import math
import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback, EventCallback, StopTrainingOnNoModelImprovement

from safe_acrobot.agents.callback.callback import all_callbacks
from safe_acrobot.agents.constrained import ConstrainedMixin, charts
from safe_acrobot.agents.evaluation.evaluation import check_episodes, setup_of, with_report
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.evaluation.evaluator import Evaluator
from safe_acrobot.agents.export.checks import check_snapshot
from safe_acrobot.agents.limits import CostLimits, checked_limits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import CONFIDENCE
from safe_acrobot.agents.snapshots.normalizers import gymnasium_moments, is_last_step, vec_normalizer
from safe_acrobot.agents.snapshots.spec import PolicySpec, snapshot
from safe_acrobot.agents.storage import (
    PathLike,
    StorageError,
    atomic,
    check_writable,
    load_state,
    locked,
    reading,
)
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from safe_acrobot.wrappers.costs import CostKey, PerCost, as_numbers
from safe_acrobot.wrappers.lookup import wrapper_stack

BEST_POLICY = "best_policy.safetensors"
BEST_MODEL = "best_model"  # the model adds its own suffix
LOCK_SECONDS = 600  # to wait for another run that is saving to the same folder


class ConstrainedEvalCallback(EventCallback):
    """Evaluates the model now and then, and keeps the one of highest return that meets the limits.

    A new best must pass a second test on fresh episodes, and all of those tests share one 5% chance of error.
    `best_policy` and `best_report` are None, and `best_mean_reward` is -inf, until a model has passed.
    `last_report` and `last_mean_reward` are those of the latest evaluation.

    :param eval_env: Where to evaluate. It must not be the training env.
    :param cost_limits: One for each cost. By default, those of training.
    :param n_eval_episodes: Of each evaluation.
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
        self._return_on_disk: float | None = None  # when the folder was last looked at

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
        if self.best_model_save_path is not None:
            check_writable(Path(self.best_model_save_path, BEST_POLICY))
        if self._trainer is None:
            self._evaluation_setup()  # with no limits from anywhere, this fails now and not at the first evaluation
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)

    def _evaluation_setup(self) -> EvaluationSetup:
        setup = setup_of(self._trainer or self.model)
        setup = replace(setup, masked=setup.masked if self._trainer else self.locals.get("use_masking"))
        limits = self.cost_limits
        if limits is None and self._trainer is not None:
            limits = setup.limits_by_name()
        return EvaluationSetup(self.eval_env, setup, limits, self.cost_key, self.max_cost)

    def _candidate(self, evaluation_setup: EvaluationSetup) -> OutputPolicy:
        """The model as it stands, with the worst episodes of its recent training."""
        observations = self.locals.get("new_obs")
        normalizes = observations is None or is_last_step(vec_normalizer(self.model.env), observations)
        spec = PolicySpec.of(self.model, normalizes, gymnasium_moments(self.model.env))
        member = snapshot(self.model, normalizes)
        if observations is not None:
            check_snapshot(self.model, spec, member, observations)
        if self._trainer is not None and self._trainer.controller is not None:
            member = member.with_worst(self._trainer.controller.recent_worst())
        policy = OutputPolicy(
            spec, [member], [1.0], deterministic=self.deterministic, setup=evaluation_setup.setup
        )
        return policy.reloaded()

    def _is_best(self, report: Report) -> bool:
        return report.feasible and report.mean_return > self.best_mean_reward

    def _confirm(self, policy: OutputPolicy, evaluator: Evaluator) -> bool:
        """Test k may err with a chance of 5% / (k (k + 1)). It has more episodes, to be no harder to pass."""
        self._confirmations += 1
        evaluator.error = (1 - CONFIDENCE) / (self._confirmations * (self._confirmations + 1))
        policy = with_report(
            policy, evaluator, math.ceil(self.n_eval_episodes * math.log(evaluator.error, 1 - CONFIDENCE))
        )
        assert policy.report is not None
        if not self._is_best(policy.report):
            return False
        self.best_policy = policy
        self.best_report = policy.report
        self.best_mean_reward = policy.report.mean_return
        if self.best_model_save_path is not None:
            self._save(policy, policy.report, Path(self.best_model_save_path))
        return True

    def _save(self, policy: OutputPolicy, report: Report, folder: Path) -> None:
        """Another run may share the folder, so it is looked at before every write."""
        with locked(folder, LOCK_SECONDS):
            to_beat = _return_to_beat(folder, report)
            if to_beat not in (-np.inf, self._return_on_disk):
                warnings.warn(
                    f"{folder / BEST_POLICY} already holds a policy with a return of {to_beat:.4g} within these "
                    "limits. Only a better one will replace it.",
                    stacklevel=2,
                )
            self._return_on_disk = max(to_beat, report.mean_return)
            if report.mean_return > to_beat:
                with tempfile.TemporaryDirectory(dir=folder) as scratch:
                    self.model.save(Path(scratch, BEST_MODEL))
                    (model_file,) = Path(scratch).iterdir()
                    with atomic(folder / model_file.name) as partial:
                        shutil.move(model_file, partial)
                        policy.save(folder / BEST_POLICY)

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        evaluation_setup = self._evaluation_setup()
        evaluator = Evaluator(
            as_vec_env(self.eval_env),
            evaluation_setup,
            self.model.seed,
            stream=2 + self.model.num_timesteps + self.n_calls,
        )
        if self.last_report is None:
            evaluation_setup.warn_if_too_few(self.n_eval_episodes, evaluator.error)
        policy = with_report(self._candidate(evaluation_setup), evaluator, self.n_eval_episodes)
        report = policy.report
        assert report is not None
        self.last_report = report
        self.last_mean_reward = report.mean_return
        self._log(report)

        keep_training = True
        if (
            self._is_best(report)
            and self._confirm(policy, evaluator)
            and self.callback_on_new_best is not None
        ):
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


def _return_to_beat(folder: Path, report: Report) -> float:
    """The return of a policy in the folder that met the same limits. Any other best there is renamed, not lost."""
    path = folder / BEST_POLICY
    try:
        with reading(path):
            earlier = Report.restored(load_state(path, "policy")["report"])
    except StorageError:
        earlier = None
    if earlier is not None and _limits_tested_in(earlier) == _limits_tested_in(report):
        return earlier.mean_return
    if found := [*folder.glob(BEST_POLICY), *folder.glob(f"{BEST_MODEL}.*")]:
        backup = next(place for n in itertools.count(1) if not (place := folder / f"earlier-{n}").exists())
        backup.mkdir()
        for file in found:
            file.rename(backup / file.name)
        warnings.warn(
            f"{folder} already held a best_model or best_policy that was not tested under these limits. "
            f"It is now in {backup}.",
            stacklevel=2,
        )
    return -np.inf


def _limits_tested_in(report: Report) -> tuple[Any, ...]:
    return report.feasible, report.deterministic, {name: part.limit for name, part in report.limits.items()}
