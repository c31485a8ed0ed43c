"""Where a model's training was left, so that the next `learn` counts only whole episodes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot import compat
from safe_acrobot.agents.training.controller.controller import LagrangeController
from safe_acrobot.wrappers.batches import Observations


class StepRecord(NamedTuple):
    """One step of every env, or with a first axis of time, several."""

    rewards_and_costs: np.ndarray  # the env's own
    dones: np.ndarray
    ends: np.ndarray  # this and the next are as in `CheckedStep`
    stepped: np.ndarray
    shaped: np.ndarray  # the reward and the shaped costs
    reward_correction: np.ndarray  # what must be added to SB3's copy of the reward


@dataclass
class ResumeState:
    """It refers to neither the model nor the callback, so it keeps neither alive.

    :param controller: The callback's.
    :param steps: Those that the controller has yet to observe.
    :param num_timesteps: The model's count at the last step.
    :param observations: The last two. SB3 keeps the older if training stops within a step.
    """

    controller: LagrangeController | None = None
    steps: list[StepRecord] = field(default_factory=list)
    num_timesteps: int = -1
    observations: tuple[Observations, ...] = ()

    def note(self, step: StepRecord, model: BaseAlgorithm, observations: Observations) -> None:
        self.steps.append(step)
        self.num_timesteps = model.num_timesteps
        self.observations = (compat.last_observations(model), observations)

    def flush(self) -> StepRecord | None:
        """Show the controller the steps so far, and return them."""
        if self.controller is None or not self.steps:
            return None
        steps = StepRecord(*map(np.array, zip(*self.steps, strict=True)))
        self.steps = []
        self.controller.observe(steps.rewards_and_costs, steps.ends, steps.shaped, steps.stepped)
        return steps

    def is_continued_by(self, model: BaseAlgorithm) -> bool:
        """Whether the model's envs stand where they did at the last step.

        SB3 does not say when it has reset them, and equal values prove nothing. But it makes a new object of the
        observations at each reset, so this compares identities.
        """
        latest = compat.last_observations(model)
        return model.num_timesteps == self.num_timesteps and any(latest is each for each in self.observations)


def in_mid_episode(model: BaseAlgorithm, was_reset: bool) -> np.ndarray:
    """The envs whose episode may have begun before this `learn`."""
    if was_reset or not model.num_timesteps:
        return np.zeros(model.n_envs, bool)
    buffer = getattr(model, "replay_buffer", None)
    if buffer is None:
        return ~compat.last_episode_starts(model)
    return buffer.dones[buffer.pos - 1] == 0 if buffer.size() else np.ones(model.n_envs, bool)
