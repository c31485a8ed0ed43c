"""Exploration: one level, which falls as the run goes on.

The level sets τ, the weight of the entropy bonus. An on-policy Gaussian's standard deviation falls with it
while its noise is costly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.networks.distributions import half_range
from safe_acrobot.agents.settings import DualSettings, annealed
from safe_acrobot.agents.training.controller.schedule import AVERAGING_RATE, ROUND_EPISODES, ROUNDS

FIRST_TEMPERATURE = 0.1  # of the shaped reward's size
LAST_LEVEL = 0.1  # of the first
ENTROPY_STEPS = 1000  # the mean entropy is that of about this many steps
COSTLY_NOISE = 0.7  # three standard deviations of `noise_cost`, where the noise makes no difference
OVERSHOOT_WEIGHT = 1.0  # nats that an action loses for lying half the range beyond its bounds


def scale_std(policy: Any, factor: float) -> float:
    """Multiply a Gaussian's standard deviation by `factor`, and return its mean."""
    policy.log_std.data += np.log(factor)
    return float(policy.log_std.data.exp().mean())


@dataclass
class Temperature:
    settings: DualSettings
    value: float = 0.0  # τ, in reward per nat
    entropy: float | None = None  # the moving average of -log π, where the algorithm gives it
    action_dim: int = 0  # the number of continuous actions
    annealing: float = 0.0  # the point of the schedule, from 0 to 1
    noise_cost: float = 0.0  # the moving average of the z-scores in `noise_is_costly`
    # `annealing` at the last call of `std_factor`. It starts at the end, so that the first call changes nothing.
    std_annealing: float = 1.0

    def state_dict(self) -> dict[str, Any]:
        """The constructor's arguments, but for the settings."""
        return {name: value for name, value in vars(self).items() if name != "settings"}

    def bonus(self, neg_log_prob: np.ndarray, actions: np.ndarray, space: spaces.Space) -> np.ndarray:
        """The entropy bonus of a batch of actions, in nats. It also updates the running `entropy`.

        That is subtracted, so that the bonus pays neither to prolong an episode nor to end it. Actions beyond
        a Box's bounds are all clipped alike, which is no exploration, so they lose their squared overshoot.

        :param neg_log_prob: -log π of each action, in any shape.
        :param actions: The actions as they were sampled, before clipping, in the same order.
        :param space: The action space.
        """
        bonus = self._centred(neg_log_prob)
        if isinstance(space, spaces.Box) and not self.settings.is_paper_schedule:
            actions = actions.reshape(*neg_log_prob.shape, -1)
            clipped = np.clip(actions, space.low.ravel(), space.high.ravel())
            overshoot = (actions - clipped) / half_range(space)
            bonus -= OVERSHOOT_WEIGHT * np.square(overshoot).sum(-1)
        return bonus

    def _centred(self, neg_log_prob: np.ndarray) -> np.ndarray:
        rate = 1.0 if self.entropy is None else min(1.0, neg_log_prob.size / ENTROPY_STEPS)
        self.entropy = (1 - rate) * (self.entropy or 0.0) + rate * float(neg_log_prob.mean())
        return neg_log_prob - np.float32(self.entropy)

    def noise_is_costly(self, advantages: np.ndarray, log_probs: np.ndarray) -> bool:
        """Take in a rollout. Returns whether, in recent ones, the less likely actions had the lower advantages."""
        products = (advantages - advantages.mean()) * (log_probs - log_probs.mean())
        z_score = float(products.sum() / (np.linalg.norm(products) or 1.0))
        self.noise_cost += AVERAGING_RATE * (z_score - self.noise_cost)
        return self.noise_cost > COSTLY_NOISE

    def std_factor(self, advantages: np.ndarray, log_probs: np.ndarray) -> float:
        """Take in a rollout of an on-policy Gaussian. Returns what to multiply its standard deviation by.

        It falls at the level's rate, but only while the noise is costly. Noise that costs nothing is what lets
        a policy go on learning.
        """
        elapsed = max(self.annealing - self.std_annealing, 0.0)
        self.std_annealing = self.annealing
        is_automatic = self.settings.temperature == "auto" and not self.settings.is_paper_schedule
        return LAST_LEVEL**elapsed if is_automatic and self.noise_is_costly(advantages, log_probs) else 1.0

    def anneal(self, progress: float, rounds: int, unit: float) -> None:
        """Set τ for the next round.

        :param progress: The fraction of training that is done, from 0 to 1.
        :param rounds: Those so far. A short call of `learn` must not use up the exploration of later calls.
        :param unit: The size of the shaped reward.
        """
        if self.settings.temperature == "auto":
            progress = min(progress, rounds * ROUND_EPISODES / ROUNDS)
        self.annealing = progress
        first = self.settings.temperature
        if first == "auto":
            # Each of several continuous actions moves a part of the reward, and their entropies add up.
            first = FIRST_TEMPERATURE / max(1, self.action_dim) ** 2
        final = self.settings.final_temperature
        if final == "auto":
            final = first if self.settings.is_paper_schedule else first * LAST_LEVEL
        self.value = unit * annealed(first, final, self.annealing)
