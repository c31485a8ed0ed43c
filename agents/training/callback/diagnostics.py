"""Early warnings of an env whose scales will stop SB3 from learning, whatever the multipliers do."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor

from safe_acrobot.agents.networks.distributions import half_range
from safe_acrobot.wrappers.batches import Observations

FAR_STDS = 10  # a Gaussian's mean moves about this many of its first standard deviations in an ordinary run
LARGE_OBSERVATION = 50  # inputs of this size saturate a network that starts with SB3's weights


def warn_of_action_range(model: Any) -> None:
    """SB3's on-policy Gaussians start at 0, with one standard deviation whatever the range of the actions."""
    space = model.action_space
    policy = model.policy
    if not isinstance(space, spaces.Box) or not hasattr(policy, "log_std_init") or policy.squash_output:
        return
    std = np.exp(policy.log_std_init)
    too_far = np.maximum(np.abs(space.low), np.abs(space.high)).ravel() > FAR_STDS * std
    too_narrow = FAR_STDS * half_range(space) < std
    badly_scaled = np.flatnonzero(too_far | too_narrow)
    if len(badly_scaled):
        index = badly_scaled[0]
        warnings.warn(
            f"action {index} runs from {space.low.flat[index]:g} to {space.high.flat[index]:g}, but this policy "
            f"starts at 0 with a standard deviation of {std:g}, so it may never find the actions that meet the limits. "
            "Rescale the actions: env = gymnasium.wrappers.RescaleAction(env, -1, 1).",
            stacklevel=2,
        )


def warn_of_observation_scale(model: BaseAlgorithm, observations: Observations) -> None:
    """`observations` are a batch as the model gets them. A features extractor of the user's may scale them itself."""
    if model.policy.features_extractor_class not in (FlattenExtractor, CombinedExtractor):
        return
    space = model.observation_space
    parts = (
        [(space[key], observations[key]) for key in space]
        if isinstance(space, spaces.Dict)
        else [(space, observations)]
    )
    sizes = [
        float(np.sqrt(np.mean(np.square(values, dtype=float), axis=0)).max())
        for part, values in parts
        if isinstance(part, spaces.Box) and not is_image_space(part)
    ]
    if max(sizes, default=0) > LARGE_OBSERVATION:
        warnings.warn(
            f"some observations have a size of about {max(sizes):.3g}, where SB3's networks expect about 1, so the "
            "policy may not learn. Normalise them: env = stable_baselines3.common.vec_env.VecNormalize(env).",
            stacklevel=2,
        )
