"""One line that turns an SB3 algorithm into AR-CPO."""

import copy
import time
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot.agents.callback import on_policy
from safe_acrobot.agents.callback.replay import ShapedReplay
from safe_acrobot.agents.callback.shaping import Shaping
from safe_acrobot.agents.callback.trail import Seen, Trail, in_mid_episode
from safe_acrobot.agents.constrained import Constrained
from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.limits import CostLimits, Limits, checked_limits, limits_for, stored_limits
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.storage import PathLike, check_writable, load_state, reading, save_state, with_suffix
from safe_acrobot.wrappers.costs import CostKey

SECONDS_BETWEEN_SAVES = 10
_trails: "weakref.WeakKeyDictionary[BaseAlgorithm, Trail]" = weakref.WeakKeyDictionary()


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
    """Keeps each cost within `cost_limits`, which default to the env's. It changes rewards in buffers alone.

    `cost_key` is the key of `info` that holds the costs, or several keys. The remaining keywords are the
    fields of `DualSettings`. The policy that is meant to meet the limits is `output_policy`, not the model;
    with `save_path`, it is written there as training goes and when it ends.
    """

    def __init__(
        self,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
        save_path: PathLike | None = None,
        verbose: int = 0,
        **settings: Any,
    ) -> None:
        BaseCallback.__init__(self, verbose)
        self.settings = DualSettings.checked(settings)
        self.cost_limits = None if cost_limits is None else checked_limits(cost_limits)
        self.cost_key, self.save_path = cost_key, save_path
        self._replay: ShapedReplay | None = None
        self._trail, self._started, self._updating, self._next_save = Trail(), False, False, 0.0

    def _trained_model(self) -> BaseAlgorithm:
        if not hasattr(self, "model"):
            raise RuntimeError("there is no output policy yet: pass the callback to model.learn first")
        return self.model

    def _on_training_start(self) -> None:
        model: Any = self.model
        if reason := _refusal(model, all_callbacks(self.locals.get("callback"))):
            raise ValueError(f"ARCPOCallback cannot be used here: {reason}")
        self.cost_limits = limits_for(model.env, self.cost_limits)
        if not (self._trail.leads_to(model) and _trails.get(model) is self._trail):
            self._shaping = Shaping(model, self.cost_key, self.cost_limits)
        self.cost_key, limits = self._shaping.cost_key, Limits(self.cost_limits)
        self._by_wrapper = self._shaping.wrapped and limits.plain
        self._follow_trail()
        if self.controller is None:
            self._rehearse()
        if self.save_path is not None:
            check_writable(self.save_path)
        if isinstance(model, OffPolicyAlgorithm):
            prices = np.zeros(limits.charges) if self.controller is None else self.controller.prices
            self._replay = ShapedReplay(model.replay_buffer, prices)
        self._shaping.set_multipliers(self.multipliers * self._by_wrapper)
        self._started = False

    def _follow_trail(self) -> None:
        """Carry on where the last `learn` ended. A new callback on the same terms takes over the old one's duals."""
        terms, left = (self.cost_limits, self.cost_key, self.settings), _trails.get(self.model, Trail())
        self._trail.flush()
        if self.controller is None and left.terms == terms:
            left.flush()
            self.controller = copy.deepcopy(left.controller)
        elif left is not self._trail or left.controller is not self.controller:
            left = Trail()
        self._partial = None
        if not left.leads_to(self.model):
            self._partial = in_mid_episode(self.model, self.locals.get("reset_num_timesteps", False))
        self._trail = _trails[self.model] = Trail(terms, self.controller)

    def _on_step(self) -> bool:
        signals, ended = self._shaping.read(self.locals), np.array(self.locals["dones"], bool)
        if not self._started:
            self._trail.controller, self._started = self._meet_costs(self._shaping.reader), True
            if self._partial is not None:
                self._trail.controller.restart_episodes(self._partial)
        assert self.controller is not None
        charged = self.controller.charges.of(signals[None], ended[None])[0]
        penalty = charged[:, 1:].dot(self.controller.prices)
        if self._replay is not None:
            if self._shaping.wrapped:
                self._check_unchanged(signals[:, 0], penalty * self._by_wrapper)
            self._replay.note(charged)
        owed = 0 * penalty if self._by_wrapper else self._shaping.charge(self.locals, penalty)
        self._trail.note(Seen(signals, ended, charged, owed), self.model, self.locals["new_obs"])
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
            on_policy.restrain_critic(model)
            self._updating = True
        else:
            self._replay.commit()
            if model.num_timesteps <= model.learning_starts:  # random actions, not the policy's
                self.controller.round.finished.clear()
        if self._end_round_if_over():
            self._shaping.set_multipliers(self.multipliers * self._by_wrapper)
            if self._replay is not None:
                self._replay.reshape(self.controller.prices)
            if time.monotonic() >= self._next_save:
                self._save_policy()

    def _settle_after_update(self) -> None:
        on_policy.release_critic(self.model)
        if self._updating:
            self._updating = False
            self._tend_noise()

    def _on_rollout_start(self) -> None:
        self._settle_after_update()
        self._shaping.mark()

    def _on_training_end(self) -> None:
        self._settle_after_update()
        self._trail.flush()
        if self._replay is not None:
            self._replay.commit()
        self._save_policy()
        if self.controller is not None:
            if self.logger.name_to_value:  # SB3 leaves the last values unwritten
                self.logger.dump(self.model.num_timesteps)
            self.controller.warn_of_missed_limits()

    def _save_policy(self) -> None:
        if self.save_path is not None:
            began = time.monotonic()
            self.output_policy.save(Path(self.save_path))
            self._next_save = began + max(SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))

    def state_dict(self) -> dict[str, Any]:
        return {"controller": self.controller and self.controller.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.controller = state["controller"] and Controller.restored(self.settings, state["controller"])

    def save(self, path: PathLike) -> None:
        """Write the settings, duals and output policy, to go beside `model.save`. It holds no pickles."""
        arguments = {"cost_limits": stored_limits(self.cost_limits), "cost_key": self.cost_key}
        arguments |= self.settings.model_dump()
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
