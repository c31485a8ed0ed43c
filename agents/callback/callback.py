"""One line that turns an SB3 algorithm into AR-CPO."""

from typing import Any, Self

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot.agents.callback.replay import ShapedReplay
from safe_acrobot.agents.callback.shaping import Shaping
from safe_acrobot.agents.constrained import Constrained
from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.policies import cap_spread
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.storage import PathLike, load_state, reading, save_state, with_suffix
from safe_acrobot.wrappers.costs import CostKey, PerCost, as_limits, limits_for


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
    if model.use_sde:
        return "with use_sde=True the policy that training measures is not one that predict() can play again"
    return None


class ARCPOCallback(Constrained, BaseCallback):
    """Keeps each cost's expected sum over an episode within `cost_limits`, which default to the env's.

    `cost_key` is the key of `info` that holds the costs, or several keys. The remaining keywords are the
    fields of `DualSettings`. The policy that is meant to meet the limits is `output_policy`, not the model.
    """

    def __init__(
        self,
        cost_limits: PerCost | None = None,
        *,
        cost_key: CostKey = "cost",
        verbose: int = 0,
        **settings: Any,
    ) -> None:
        BaseCallback.__init__(self, verbose)
        self.settings = DualSettings.checked(settings)
        self.cost_limits = None if cost_limits is None else limits_for(None, cost_limits)
        self.cost_key = cost_key
        self._steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._replay: ShapedReplay | None = None
        self._started = False
        self._left_at: tuple[Any, Any] = None, None
        self._vf_coef: float | None = None  # the user's, while an update runs with less

    def _trained_model(self) -> BaseAlgorithm:
        if not hasattr(self, "model"):
            raise RuntimeError("there is no output policy yet: pass the callback to model.learn first")
        return self.model

    def _on_training_start(self) -> None:
        model: Any = self.model
        if reason := _refusal(model, all_callbacks(self.locals.get("callback"))):
            raise ValueError(f"ARCPOCallback cannot be used here: {reason}")
        self.cost_limits = limits_for(model.env, self.cost_limits)
        # SB3 makes a new array of observations when it resets the env.
        if model._last_obs is not self._left_at[0] or model.env is not self._left_at[1]:
            self._shaping = Shaping(model, self.cost_key, self.cost_limits)
            if self.controller is not None:
                self.controller.tally.restart()
        if isinstance(model, OffPolicyAlgorithm):
            self._replay = ShapedReplay(model.replay_buffer, len(as_limits(self.cost_limits)))
        self._steps, self._started = [], False
        self._apply_multipliers()

    def _apply_multipliers(self) -> None:
        self._shaping.set_multipliers(self.multipliers)
        if self._replay is not None:
            self._replay.reshape(self.multipliers)

    def _on_step(self) -> bool:
        ended = self.locals["dones"]
        rewards, costs = self._shaping.read(self.locals["infos"], ended)
        if not self._started:
            self._controller_for(self._shaping.reader)
            self._started = True
        self._steps.append((rewards.copy(), costs, ended))
        if self._replay is not None:
            self._replay.note(*self._steps[-1][:2])
        return True

    def _observe(self, controller: Controller) -> np.ndarray:
        rewards, costs, ended = map(np.array, zip(*self._steps, strict=True))
        self._steps = []
        controller.observe(np.concatenate([rewards[..., None], costs], axis=2), ended.astype(bool))
        return ended.astype(bool)

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        if self.controller is None or not self._steps:
            return
        ended = self._observe(self.controller)
        if self._replay is None:
            self._add_entropy(self.controller, model.rollout_buffer, ended)
            self._restrain_critic(model)
        else:
            self._replay.commit()
            if model.num_timesteps <= model.learning_starts:  # random actions, not the policy's
                self.controller.round.finished.clear()
        if self._end_round_if_over():
            self._apply_multipliers()

    def _add_entropy(self, controller: Controller, buffer: Any, ended: np.ndarray) -> None:
        """Add -τ log π to the rewards. GAE is linear, so its share is added to what SB3 has computed."""
        controller.temperature.note_entropy(-float(buffer.log_probs.mean()), buffer.log_probs.size)
        temperature, normalizer = controller.temperature.value, self.model.get_vec_normalize_env()
        if normalizer is not None and normalizer.norm_reward:
            temperature /= float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
        bonus = controller.temperature.centred(-buffer.log_probs) * np.float32(temperature)
        no_values = np.zeros((len(bonus) + 1, bonus.shape[1], 1), np.float32)
        share = kernels.advantages(
            bonus[..., None], no_values, ended, float(buffer.gamma), float(buffer.gae_lambda)
        )
        buffer.rewards += bonus
        buffer.advantages += share[..., 0]
        buffer.returns += share[..., 0]

    def _restrain_critic(self, model: Any) -> None:
        """PPO clips the actor's and the critic's gradients as one, and only the critic's grows with the penalty.

        Left alone, a rising multiplier freezes the policy. Adam makes the critic's own steps much the same.
        """
        if hasattr(model, "clip_range") and model.normalize_advantage:
            self._vf_coef = model.vf_coef
            model.vf_coef /= max(1.0, float(np.sqrt(np.mean(np.square(model.rollout_buffer.advantages)))))

    def _settle_after_update(self) -> None:
        if self._replay is None:
            cap_spread(self.model.policy)
        if self._vf_coef is not None:
            self.model.vf_coef, self._vf_coef = self._vf_coef, None  # type: ignore[attr-defined]

    def _on_rollout_start(self) -> None:
        self._settle_after_update()

    def _on_training_end(self) -> None:
        self._settle_after_update()
        self._left_at = self.model._last_obs, self.model.env
        if self._replay is not None:
            self._replay.commit()
        if self.controller is not None:
            if self._steps:
                self._observe(self.controller)
            if self.logger.name_to_value:  # SB3 leaves the last values unwritten
                self.logger.dump(self.model.num_timesteps)
            self.controller.warn_of_missed_limits()

    def state_dict(self) -> dict[str, Any]:
        return {"controller": self.controller and self.controller.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.controller = state["controller"] and Controller.restored(self.settings, state["controller"])

    def save(self, path: PathLike) -> None:
        """Write the settings, duals and output policy, to go beside `model.save`. It holds no pickles."""
        arguments = {"cost_limits": self.cost_limits, "cost_key": self.cost_key, **self.settings.model_dump()}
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
