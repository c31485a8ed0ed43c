"""One line that turns an SB3 algorithm into AR-CPO."""

from typing import Any, Self, Unpack

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot.agents.constraints.limits import (
    CostLimits,
    Limits,
    checked_limits,
    limits_for,
    stored_limits,
)
from safe_acrobot.agents.settings import DualKeywords, DualSettings, spell_out
from safe_acrobot.agents.storage import PathLike, load_state, migrations, reading, save_state, with_suffix
from safe_acrobot.agents.training.callback import diagnostics, on_policy
from safe_acrobot.agents.training.callback.inheritance import inherited_controller, write_entry
from safe_acrobot.agents.training.callback.nesting import all_callbacks
from safe_acrobot.agents.training.callback.policy_file import PolicyFile
from safe_acrobot.agents.training.callback.replay import ShapedReplay
from safe_acrobot.agents.training.callback.resume import ResumeState, StepRecord, in_mid_episode
from safe_acrobot.agents.training.callback.shaping import Shaping, set_wrappers_multipliers
from safe_acrobot.agents.training.constrained.constrained import ConstrainedMixin
from safe_acrobot.agents.training.constrained.limit_range import LimitRange, Ranges
from safe_acrobot.agents.training.controller.controller import LagrangeController
from safe_acrobot.agents.training.controller.temperature import scale_std
from safe_acrobot.wrappers.costs import CostKey, cost_key_for
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.steps import StepChecker


def _unsupported_reason(model: BaseAlgorithm, callbacks: list[BaseCallback]) -> str | None:
    if isinstance(model, ConstrainedMixin):
        return "ARCPO has its own multipliers: pass cost_limits to it, and drop the callback"
    if not isinstance(model.policy, torch.nn.Module) or type(model).__module__.startswith("sbx."):
        return f"the policy of this {type(model).__name__} is not a torch network. JAX (SBX) models are not supported"
    if not isinstance(model, OnPolicyAlgorithm | OffPolicyAlgorithm):
        return f"{type(model).__name__} does not show its steps to callbacks, so costs cannot be measured"
    if sum(isinstance(callback, ARCPOCallback) for callback in callbacks) > 1:
        return "two of them would fight over one penalty: give all the limits to one"
    return None


@spell_out(DualSettings)
class ARCPOCallback(ConstrainedMixin, BaseCallback):
    """Turns an SB3 algorithm into AR-CPO, a Lagrangian method that keeps each cost within its limit.

    It subtracts the penalty from the rewards in the model's buffer. The policy that is meant to meet the limits
    is `output_policy`, not the model. The multipliers are also kept on the model, so that `model.save` carries
    them, and a new callback continues from them.

    :param cost_limits: A number or a `Limit` for each cost, by name or in the env's order. By default, the env's.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    :param limit_range: One cost's name and two limits, such as `{"energy": (10, 100)}`. Training then goes from the
        looser to the tighter, and keeps snapshots for `tradeoff`, and for `certify` at any limit between them.
    :param save_path: A file to which the output policy is written as training goes, and when it ends. A run
        that resumes keeps the members that are there, and a new run moves the file aside.
    :param scale_value_loss: Whether PPO's value loss is divided by the size of the advantages. Without that, a
        growing penalty can stop its policy from learning.
    :param anneal_std: Whether an on-policy Gaussian's standard deviation is reduced while the rollouts show that
        its noise is costly, by a factor of at most 10 over the run. This is the only change that the callback
        makes to the model's weights.
    :param verbose: As in SB3's callbacks.
    :param settings: Any of the keywords of `DualSettings`.
    """

    def __init__(
        self,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
        limit_range: Ranges | None = None,
        save_path: PathLike | None = None,
        scale_value_loss: bool = True,
        anneal_std: bool = True,
        verbose: int = 0,
        **settings: Unpack[DualKeywords],
    ) -> None:
        BaseCallback.__init__(self, verbose)
        self.settings = DualSettings.checked(settings)
        self.cost_limits = None if cost_limits is None else checked_limits(cost_limits)
        self.cost_key = cost_key
        self._limit_range = LimitRange.checked(limit_range, self.cost_limits)
        self.save_path = save_path
        self._replay: ShapedReplay | None = None
        self._resume_state = ResumeState()
        self.scale_value_loss = scale_value_loss
        self.anneal_std = anneal_std
        self._std_factor = 1.0  # to be applied after the model's next update
        self._value_loss_scale: on_policy.ValueLossScale | None = None
        self._started = False
        self._checker: StepChecker | None = None
        self._policy_file: PolicyFile | None = None

    def _trained_model(self) -> BaseAlgorithm:
        if not hasattr(self, "model"):
            raise RuntimeError("there is no output policy yet: pass the callback to model.learn first")
        return self.model

    def _on_training_start(self) -> None:
        model = self.model
        if reason := _unsupported_reason(model, all_callbacks(self.locals.get("callback"))):
            raise ValueError(f"ARCPOCallback cannot be used here: {reason}")
        self.cost_limits = limits_for(model.env, self.cost_limits)
        self._settle_cost_key()
        self._masked = self.locals.get("use_masking")
        is_continuation = self._resume()
        limits = Limits(self.cost_limits)
        set_wrappers_multipliers(model.env, np.zeros(len(limits)))
        if not is_continuation:
            self._shaping = Shaping(model)
            self._reader = self._new_reader(self.training_env)
            self._check_serializable()
        self._needs_diagnosis = not is_continuation
        self._open_policy_file()
        if isinstance(model, OffPolicyAlgorithm):
            weights = (
                np.zeros(limits.n_shaped_costs)
                if self.controller is None
                else self.controller.penalty_weights
            )
            self._replay = ShapedReplay(model.replay_buffer, limits, weights)
        self._stop_checking()  # an error may have ended the last `learn`
        self._checker = self._new_checker(self.training_env, self._reader)
        self._started = False
        self._std_factor = 1.0

    def _open_policy_file(self) -> None:
        if self.save_path is None:
            self._policy_file = None
            return
        if self._policy_file is None or self._policy_file.given != self.save_path:
            self._policy_file = PolicyFile(self.save_path)
        self._policy_file.start(self.controller, self._snapshot())

    def _settle_cost_key(self) -> None:
        wrapper_key = cost_key_for(self.model.env)
        if (
            self.cost_key not in ("cost", wrapper_key)
            and env_attribute(self.model.env, "shapes_rewards")
            and list(self.cost_key) != list(wrapper_key)
        ):
            raise ValueError(
                f"the wrapper reads the cost from {wrapper_key!r} but the callback from {self.cost_key!r}"
            )
        self.cost_key = cost_key_for(self.model.env, self.cost_key)

    def _resume(self) -> bool:
        """Take the model's multipliers if there are none here. Returns whether its envs stand where they were left."""
        was_reset = self.locals.get("reset_num_timesteps", False)
        earlier = self._resume_state
        earlier.flush()
        is_continuation = earlier.controller is self.controller and earlier.is_continued_by(self.model)
        if self.controller is None:
            self.controller = inherited_controller(
                self.model, self.setup, self.settings, resumes=not was_reset
            )
        self._partial = None if is_continuation else in_mid_episode(self.model, was_reset)
        self._resume_state = ResumeState(self.controller)
        return is_continuation

    def _write_entry(self) -> None:
        assert self.controller is not None
        write_entry(self.model, self.setup, self.controller)

    def _on_step(self) -> bool:
        assert self._checker is not None
        self._keep_edits()
        rewards, step = self._shaping.read(self.locals, self._checker)
        dones = np.array(self.locals["dones"], bool)
        if not self._started:
            self._resume_state.controller = self._init_controller(self._checker, self.locals["new_obs"])
            self._started = True
            self._write_entry()
            if self._partial is not None:
                self._resume_state.controller.restart_episodes(self._partial)
        assert self.controller is not None
        self._note_observations(self.locals["new_obs"], len(dones))
        for_learner = np.concatenate([rewards[:, None], step.costs], axis=1)
        shaped = self.controller.cost_shaper.shape(for_learner[None], step.ends[None], step.stepped[None])[0]
        penalty = shaped[:, 1:].dot(self.controller.penalty_weights)
        if self._replay is not None:
            self._replay.note(shaped, step.costs, step.ends)
        correction = self._shaping.penalize(self.locals, penalty)
        self._shaping.show(self.locals, correction)
        measured = np.concatenate([step.rewards[:, None], step.costs], axis=1)
        record = StepRecord(measured, dones, step.ends, step.stepped, shaped, correction)
        self._resume_state.note(record, self.model, self.locals["new_obs"])
        return True

    def _keep_edits(self) -> None:
        """What later callbacks did to the last step's rewards counts as it would without this one."""
        if (edits := self._shaping.take_edits()) is None or not self._resume_state.steps:
            return
        if self._replay is None:
            self._resume_state.steps[-1].reward_correction[:] += edits
        elif self.model.get_vec_normalize_env() is None:  # with one, SB3 stores the rewards that it kept
            self._replay.add_to_pending(edits)

    def _stop_checking(self) -> None:
        if self._checker is not None:
            self._checker.close()
            self._checker = None

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        self._keep_edits()
        steps = self._resume_state.flush()
        if self.controller is None or steps is None:
            return
        if self._replay is None:
            buffer = model.rollout_buffer
            temperature = self.controller.temperature
            bonus = on_policy.entropy_bonus(model, temperature)
            on_policy.add_rewards(buffer, steps.reward_correction + bonus, steps.dones)
            if self.anneal_std and on_policy.has_plain_gaussian(model):
                self._std_factor = temperature.std_factor(buffer.advantages, buffer.log_probs)
            if self.scale_value_loss and on_policy.ValueLossScale.suits(model):
                self._value_loss_scale = on_policy.ValueLossScale(model)
                self.logger.record("arcpo/value_loss_scale", self._value_loss_scale.scale)
        else:
            self._replay.commit()
            if model.num_timesteps <= model.learning_starts:  # random actions, not the policy's
                self.controller.round.finished.clear()
        if (
            self._needs_diagnosis
            and self._observation_sample is not None
            and (self._replay is None or self.controller.round.finished)
        ):
            self._needs_diagnosis = False
            diagnostics.warn_of_action_range(model)
            diagnostics.warn_of_observation_scale(model, self._observation_sample.table()[0])
        if self._end_round_if_over():
            self._write_entry()
            if self._replay is not None:
                self._replay.reshape(self.controller.penalty_weights, self.controller.cost_shaper)
            if self._policy_file is not None and self._policy_file.is_due:
                self._policy_file.save(self.output_policy)

    def _remove_value_loss_scale(self) -> None:
        if self._value_loss_scale is not None:
            self._value_loss_scale.remove()
            self._value_loss_scale = None

    def _on_rollout_start(self) -> None:
        self._remove_value_loss_scale()
        self._shaping.mark()
        if self._std_factor < 1:  # PPO's update is over, and had the distribution that it expects
            self.logger.record("arcpo/std", scale_std(self.model.policy, self._std_factor))
            self._std_factor = 1.0

    def _on_training_end(self) -> None:
        self._remove_value_loss_scale()
        self._stop_checking()
        self._keep_edits()
        self._resume_state.flush()
        if self._replay is not None:
            self._replay.close()
        self._keep_latest_if_stopped_early()
        if self._policy_file is not None:
            self._policy_file.save(self.output_policy)
        if self.controller is not None:
            self._write_entry()
            multipliers = dict(zip(self.controller.names, self.multipliers.tolist(), strict=True))
            set_wrappers_multipliers(self.model.env, multipliers)
            if self.logger.name_to_value:  # SB3 leaves the last values unwritten
                self.logger.dump(self.model.num_timesteps)
            self.controller.warn_of_missed_limits()

    def state_dict(self) -> dict[str, Any]:
        """All that training has changed."""
        return {
            "controller": self.controller and self.controller.state_dict(),
            **self._observation_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The reverse of `state_dict`.

        :param state: Of any format.
        """
        state = migrations.callback_state(state)
        self.controller = state["controller"] and LagrangeController.restored(
            self.settings, state["controller"]
        )
        self._load_observation_state(state)

    def save(self, path: PathLike) -> None:
        """Write the settings, the multipliers and the output policy, to go beside `model.save`. It holds no pickles.

        :param path: The file. With no suffix, it gets `.safetensors`.
        """
        arguments = {"cost_limits": stored_limits(self.cost_limits), "cost_key": self.cost_key}
        arguments |= {"scale_value_loss": self.scale_value_loss, "anneal_std": self.anneal_std}
        arguments |= self.settings.model_dump() | self._range_argument()
        save_state(with_suffix(path), "callback", {"arguments": arguments, "state": self.state_dict()})

    @classmethod
    def load(cls, path: PathLike, model: BaseAlgorithm | None = None, **changes: Any) -> Self:
        """Read what `save` wrote.

        :param path: The file.
        :param model: The model that was saved with it. With this, `output_policy` is ready before any more training.
        :param changes: Arguments of the constructor, in place of the saved ones.
        :return: The callback.
        """
        saved = load_state(with_suffix(path), "callback")
        callback = cls(**(migrations.settings(saved["arguments"]) | changes))
        with reading(path):
            callback.load_state_dict(saved["state"])
        if model is not None:
            callback.model = model
        return callback
