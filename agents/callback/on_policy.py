"""What the callback adds to an on-policy algorithm's rollout before its update."""

import weakref
from typing import Any

import numpy as np

from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.networks import kernels


def entropy_bonus(model: Any, temperature: Temperature) -> np.ndarray:
    """-τ log π, in the units of the rewards that the model gets."""
    buffer, normalizer = model.rollout_buffer, model.get_vec_normalize_env()
    temperature.note_entropy(-float(buffer.log_probs.mean()), buffer.log_probs.size)
    price = temperature.value
    if normalizer is not None and normalizer.norm_reward:
        price /= float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
    return temperature.centred(-buffer.log_probs) * np.float32(price)


def add_rewards(buffer: Any, extra: np.ndarray, ended: np.ndarray) -> None:
    """GAE is linear, so the share of the `extra` rewards is added to what SB3 has computed."""
    extra, no_values = extra.astype(np.float32), np.zeros((len(extra) + 1, extra.shape[1], 1), np.float32)
    share = kernels.advantages(
        extra[..., None], no_values, ended, float(buffer.gamma), float(buffer.gae_lambda)
    )
    buffer.rewards += extra
    buffer.advantages += share[..., 0]
    buffer.returns += share[..., 0]


class _Restrained(float):
    """Equal to the user's `vf_coef`, and saved as it, but it weighs less in one update. A Ctrl-C does no harm."""

    model: Any
    steps: int
    divisor: float

    def __mul__(self, other: Any) -> Any:
        now = (model := self.model()) is not None and model.num_timesteps == self.steps
        return float(self) / (self.divisor if now else 1.0) * other

    def __reduce__(self) -> Any:
        return float, (float(self),)


def restrain_critic(model: Any) -> None:
    """PPO clips the actor's and the critic's gradients as one, and only the critic's grows with the penalty.

    Left alone, a rising multiplier freezes the policy. Adam makes the critic's own steps much the same.
    """
    if hasattr(model, "clip_range") and model.normalize_advantage:
        weight = model.vf_coef = _Restrained(model.vf_coef)
        weight.model, weight.steps = weakref.ref(model), model.num_timesteps
        weight.divisor = max(1.0, float(np.sqrt(np.mean(np.square(model.rollout_buffer.advantages)))))


def release_critic(model: Any) -> None:
    if isinstance(getattr(model, "vf_coef", None), _Restrained):
        model.vf_coef = float(model.vf_coef)
