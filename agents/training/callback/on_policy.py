"""What the callback adds to an on-policy algorithm's rollout before its update."""

import weakref
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.training.controller.temperature import Temperature


def entropy_bonus(model: OnPolicyAlgorithm, temperature: Temperature) -> np.ndarray:
    """-τ log π, in the units of the rewards that the model gets."""
    buffer = model.rollout_buffer
    normalizer = model.get_vec_normalize_env()
    coefficient = temperature.value
    if normalizer is not None and normalizer.norm_reward:
        coefficient /= float(np.sqrt(normalizer.ret_rms.var + normalizer.epsilon))
    actions = buffer.actions
    if isinstance(model.action_space, spaces.Box) and model.policy.squash_output:  # these are from -1 to 1
        actions = model.policy.unscale_action(actions.reshape(-1, *model.action_space.shape))
    return temperature.bonus(-buffer.log_probs, actions, model.action_space) * np.float32(coefficient)


def add_rewards(buffer: RolloutBuffer, extra: np.ndarray, dones: np.ndarray) -> None:
    """GAE is linear, so the advantages of the `extra` rewards are added to what SB3 has computed."""
    extra = extra.astype(np.float32)
    no_values = np.zeros((len(extra) + 1, extra.shape[1], 1), np.float32)
    advantages = kernels.advantages(
        extra[..., None], no_values, dones, np.array([buffer.gamma], float), float(buffer.gae_lambda)
    )
    buffer.rewards += extra
    buffer.advantages += advantages[..., 0]
    buffer.returns += advantages[..., 0]


def has_plain_gaussian(model: OnPolicyAlgorithm) -> bool:
    """Whether the policy's `log_std` is that of its actions. Under gSDE it is that of a layer's weights."""
    return (
        isinstance(model.action_space, spaces.Box) and hasattr(model.policy, "log_std") and not model.use_sde
    )


class ValueLossScale:
    """Divides the gradient of PPO's value loss by the size of the advantages, for one update.

    PPO normalises the advantages of its policy loss, but not the errors of its value loss, and then clips the
    two gradients as one. A growing penalty would leave nothing of the policy's. This is a torch hook on
    `value_net` with the effect of a smaller `vf_coef`. It changes no attribute or weight of the model, and
    if a Ctrl-C leaves it in place, it does nothing once the model takes another step.
    """

    def __init__(self, model: Any) -> None:
        self.scale = 1 / max(1.0, float(np.sqrt(np.mean(np.square(model.rollout_buffer.advantages)))))
        self._model = weakref.ref(model)
        self._steps = model.num_timesteps
        self._hook = model.policy.value_net.register_forward_hook(self._scale_gradient)

    @staticmethod
    def suits(model: Any) -> bool:
        return (
            hasattr(model, "clip_range") and model.normalize_advantage and hasattr(model.policy, "value_net")
        )

    def _scale_gradient(
        self, module: torch.nn.Module, inputs: tuple[torch.Tensor, ...], values: torch.Tensor
    ) -> None:
        model = self._model()
        if values.requires_grad and model is not None and model.num_timesteps == self._steps:
            values.register_hook(lambda gradient: self.scale * gradient)

    def remove(self) -> None:
        self._hook.remove()
