"""Where a model's training was left, so that the next `learn` counts only whole episodes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from safe_acrobot.agents.controller import Controller


class Seen(NamedTuple):
    """One step of every env, or with a first axis of time, several."""

    signals: np.ndarray  # the reward and the costs
    ended: np.ndarray
    stepped: np.ndarray  # false where the env spent the step on a reset
    charged: np.ndarray  # the reward and the charges
    owed: np.ndarray  # what SB3's copy of the reward lacks


@dataclass
class Trail:
    """It refers to neither the model nor the callback."""

    terms: Any = None  # of the callback that left it
    controller: Controller | None = None
    steps: list[Seen] = field(default_factory=list)  # that the controller has yet to observe
    count: int = -1
    observations: tuple[Any, ...] = ()  # the last two: SB3 keeps the older if training stops within a step

    def note(self, step: Seen, model: Any, observations: Any) -> None:
        self.steps.append(step)
        self.count, self.observations = model.num_timesteps, (model._last_obs, observations)

    def flush(self) -> Seen | None:
        """Show the controller the steps so far, and return them."""
        if self.controller is None or not self.steps:
            return None
        seen, self.steps = Seen(*map(np.array, zip(*self.steps, strict=True))), []
        self.controller.observe(seen.signals, seen.ended, seen.charged, seen.stepped)
        return seen

    def leads_to(self, model: Any) -> bool:
        """SB3 makes a new array of observations when it resets the env."""
        return model.num_timesteps == self.count and any(
            model._last_obs is seen for seen in self.observations
        )


def in_mid_episode(model: Any, was_reset: bool) -> np.ndarray:
    """The envs whose episode may have begun before this `learn`."""
    if was_reset or not model.num_timesteps:
        return np.zeros(model.n_envs, bool)
    if (buffer := getattr(model, "replay_buffer", None)) is None:
        return ~np.asarray(model._last_episode_starts, bool)
    return buffer.dones[buffer.pos - 1] == 0 if buffer.size() else np.ones(model.n_envs, bool)
