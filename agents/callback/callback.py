"""One line that turns an SB3 algorithm into AR-CPO."""

import copy
import time
from pathlib import Path
from typing import Any, Self

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot.agents.callback import diagnostics, on_policy
from safe_acrobot.agents.callback.inheritance import inherited_controller, write_entry
from safe_acrobot.agents.callback.replay import ShapedReplay
from safe_acrobot.agents.callback.shaping import Shaping
from safe_acrobot.agents.callback.trail import Seen, Trail, in_mid_episode
from safe_acrobot.agents.constrained import Constrained
from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.limits import CostLimits, Limits, checked_limits, limits_for, stored_limits
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.storage import (
    PathLike,
    check_writable,
    load_state,
    reading,
    save_state,
    sb3_entry,
    with_suffix,
)
from safe_acrobot.wrappers.costs import CostKey, cost_key_for
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.stepper import stepped_in

SECONDS_BETWEEN_SAVES = 10


def all_callbacks(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, CallbackList):
        return [leaf for child in callback.callbacks for leaf in all_callbacks(child)]
    return [] if callback is None else [callback]


def _refusal(model: Any, callbacks: list[BaseCallback]) -> str | None:
    if isinstance(model, Constrained):
        return "ARCPO has its own duals: pass cost_limits to it, and drop the callback"
    if not isinstance(model, OnPolicyAlgorithm | OffPolicyAlgorithm):
        return f"{type(model).__name__} does not show its steps to callbacks, so costs cannot be measured"
    if sum(isinstance(callback, ARCPOCallback) for callback in callbacks) > 1:
        return "two of them would fight over one penalty: give all the limits to one"
    if isinstance(getattr(model, "replay_buffer", None), HerReplayBuffer):
        return "HerReplayBuffer computes new rewards from goals, and they would lack the penalty"
    return None


class ARCPOCallback(Constrained, BaseCallback):
    """Turns an SB3 algorithm into AR-CPO, a Lagrangian method that keeps each cost within its limit.

    It subtracts the penalty from the rewards in the model's buffer, and never edits the model's weights. The
    policy that is meant to meet the limits is `output_policy`, not the model. The multipliers are also kept on
    the model, so that `model.save` carries them, and a new callback continues from them.

    :param cost_limits: One for each cost, by name or in the env's order. By default, the env's.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    :param save_path: A file to which the output policy is written as training goes, and when it ends.
    :param scale_value_loss: Whether PPO's value loss is divided by the size of the advantages. Without that, a
        growing penalty can stop its policy from learning.
    :param verbose: As in SB3's callbacks.
    :param settings: The fields of `DualSettings`.
    """

    def __init__(
        self,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
        save_path: PathLike | None = None,
        scale_value_loss: bool = True,
        verbose: int = 0,
        **settings: Any,
    ) -> None:
        BaseCallback.__init__(self, verbose)
        self.settings = DualSettings.checked(settings)
        self.cost_limits = None if cost_limits is None else checked_limits(cost_limits)
        self.cost_key, self.save_path = cost_key, save_path
        self._replay: ShapedReplay | None = None
        self._trail = Trail()
        self.scale_value_loss = scale_value_loss
        self._value_loss_scale: on_policy.ValueLossScale | None = None
        self._started = False
        self._next_save = 0.0

    def _trained_model(self) -> BaseAlgorithm:
        if not hasattr(self, "model"):
            raise RuntimeError("there is no output policy yet: pass the callback to model.learn first")
        return self.model

    def _on_training_start(self) -> None:
        model: Any = self.model
        if reason := _refusal(model, all_callbacks(self.locals.get("callback"))):
            raise ValueError(f"ARCPOCallback cannot be used here: {reason}")
        self.cost_limits = limits_for(model.env, self.cost_limits)
        self._settle_cost_key()
        self._masked = self.locals.get("use_masking")
        carries_on = self._trail.leads_to(model) and sb3_entry.live_training(model) is self._trail
        self._follow_trail()
        if not carries_on:
            self._shaping = Shaping(model, self._new_reader)
        limits = Limits(self.cost_limits)
        self._by_wrapper = self._shaping.wrapped and limits.plain
        self._needs_diagnosis = not carries_on
        if not carries_on:
            self._rehearse()
        if self.save_path is not None:
            check_writable(self.save_path)
        if isinstance(model, OffPolicyAlgorithm):
            prices = np.zeros(limits.charges) if self.controller is None else self.controller.prices
            self._replay = ShapedReplay(model.replay_buffer, prices)
        self._set_wrappers_multipliers()
        self._started = False

    def _settle_cost_key(self) -> None:
        theirs = cost_key_for(self.model.env)
        if (
            self.cost_key not in ("cost", theirs)
            and env_attribute(self.model.env, "shapes_rewards")
            and list(self.cost_key) != list(theirs)
        ):
            raise ValueError(
                f"the wrapper reads the cost from {theirs!r} but the callback from {self.cost_key!r}"
            )
        self.cost_key = cost_key_for(self.model.env, self.cost_key)

    def _set_wrappers_multipliers(self) -> None:
        multipliers = self.multipliers if self._by_wrapper else np.zeros_like(self.multipliers)
        self._shaping.set_multipliers(multipliers, self.controller.names if self.controller else ())

    def _follow_trail(self) -> None:
        """Carry on where the last `learn` ended. A new callback takes over the multipliers that the model carries."""
        was_reset = self.locals.get("reset_num_timesteps", False)
        terms = self.cost_limits, self.cost_key, self.settings
        left = sb3_entry.live_training(self.model) or Trail()
        self._trail.flush()
        if self.controller is None and left.terms == terms:  # in memory, the members and episodes go on too
            left.flush()
            self.controller = copy.deepcopy(left.controller)
        elif left is not self._trail or left.controller is not self.controller:
            left = Trail()
        if self.controller is None:
            self.controller = inherited_controller(
                self.model, self.setup, self.settings, resumes=not was_reset
            )
        self._partial = None if left.leads_to(self.model) else in_mid_episode(self.model, was_reset)
        self._trail = Trail(terms, self.controller)

    def _write_entry(self) -> None:
        assert self.controller is not None
        write_entry(self.model, self.setup, self.controller, self._trail)

    def _on_step(self) -> bool:
        signals = self._shaping.read(self.locals)
        ended = np.array(self.locals["dones"], bool)
        stepped = stepped_in(self.locals["infos"])
        if not self._started:
            self._trail.controller = self._meet_costs(self._shaping.reader, self.locals["new_obs"])
            self._started = True
            self._write_entry()
            if self._partial is not None:
                self._trail.controller.restart_episodes(self._partial)
        assert self.controller is not None
        self._note_observations(self.locals["new_obs"], len(ended))
        charged = self.controller.charges.of(signals[None], ended[None], stepped[None])[0]
        penalty = charged[:, 1:].dot(self.controller.prices)
        if self._replay is not None:
            if self._shaping.wrapped:
                self._check_unchanged(signals[:, 0], penalty * self._by_wrapper)
            self._replay.note(charged)
        owed = 0 * penalty if self._by_wrapper else self._shaping.charge(self.locals, penalty)
        self._trail.note(Seen(signals, ended, stepped, charged, owed), self.model, self.locals["new_obs"])
        return True

    def _check_unchanged(self, own: np.ndarray, penalty: np.ndarray) -> None:
        if (abs(self._shaping.given(self.locals) + penalty - own) > 1e-4 * (abs(own) + abs(penalty))).any():
            raise ValueError(
                "a wrapper outside the Lagrangian one changes rewards, so replayed rewards cannot follow the "
                "multipliers: make the Lagrangian wrapper the last to touch them, or remove it"
            )

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        if self.controller is None or (seen := self._trail.flush()) is None:
            return
        if self._replay is None:
            bonus = on_policy.entropy_bonus(model, self.controller.temperature)
            on_policy.add_rewards(model.rollout_buffer, seen.owed + bonus, seen.ended)
            if self.scale_value_loss and on_policy.ValueLossScale.suits(model):
                self._value_loss_scale = on_policy.ValueLossScale(model)
                self.logger.record("arcpo/value_loss_scale", self._value_loss_scale.scale)
        else:
            self._replay.commit()
            if model.num_timesteps <= model.learning_starts:  # random actions, not the policy's
                self.controller.round.finished.clear()
        if (
            self._needs_diagnosis
            and self._seen is not None
            and (self._replay is None or self.controller.round.finished)
        ):
            self._needs_diagnosis = False
            diagnostics.warn_of_action_range(model)
            diagnostics.warn_of_observation_scale(model, self._seen.table()[0])
        if self._end_round_if_over():
            self._write_entry()
            self._set_wrappers_multipliers()
            if self._replay is not None:
                self._replay.reshape(self.controller.prices)
            if time.monotonic() >= self._next_save:
                self._save_policy()

    def _remove_value_loss_scale(self) -> None:
        if self._value_loss_scale is not None:
            self._value_loss_scale.remove()
            self._value_loss_scale = None

    def _on_rollout_start(self) -> None:
        self._remove_value_loss_scale()
        self._shaping.mark()

    def _on_training_end(self) -> None:
        self._remove_value_loss_scale()
        self._trail.flush()
        if self._replay is not None:
            self._replay.commit()
        self._keep_latest_if_stopped_early()
        self._save_policy()
        if self.controller is not None:
            self._write_entry()
            if self.logger.name_to_value:  # SB3 leaves the last values unwritten
                self.logger.dump(self.model.num_timesteps)
            self.controller.warn_of_missed_limits()

    def _save_policy(self) -> None:
        if self.save_path is not None:
            began = time.monotonic()
            self.output_policy.save(Path(self.save_path))
            self._next_save = began + max(SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))

    def state_dict(self) -> dict[str, Any]:
        return {
            "controller": self.controller and self.controller.state_dict(),
            **self._observation_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.controller = state["controller"] and Controller.restored(self.settings, state["controller"])
        self._load_observation_state(state)

    def save(self, path: PathLike) -> None:
        """Write the settings, duals and output policy, to go beside `model.save`. It holds no pickles."""
        arguments = {"cost_limits": stored_limits(self.cost_limits), "cost_key": self.cost_key}
        arguments |= {"scale_value_loss": self.scale_value_loss, **self.settings.model_dump()}
        save_state(with_suffix(path), "callback", {"arguments": arguments, "state": self.state_dict()})

    @classmethod
    def load(cls, path: PathLike, model: BaseAlgorithm | None = None, **changes: Any) -> Self:
        """Read what `save` wrote. Given the `model`, `output_policy` is ready before any more training."""
        saved = load_state(with_suffix(path), "callback")
        callback = cls(**(saved["arguments"] | changes))
        with reading(path):
            callback.load_state_dict(saved["state"])
        if model is not None:
            callback.model = model
        return callback
