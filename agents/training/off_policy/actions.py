"""What differs between continuous and discrete actions: how they are drawn, stored and improved.

Arrays have a column for each sample. A stored action is from -1 to 1 in each dimension, or else a number from 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.networks.distributions import half_range, within_box
from safe_acrobot.agents.policies import log_std_of
from safe_acrobot.agents.training.off_policy.critics import CostCritic, RewardCritic
from safe_acrobot.agents.training.off_policy.inputs import Inputs

# The entropy that the temperature aims for, at the start and at the end of a run:
BOX_ENTROPY = -0.5, -1.5  # in nats for each dimension, around SAC's usual -1,
DISCRETE_ENTROPY = 0.5, 0.1  # and as a fraction of a uniform choice's
LARGEST_COPIED = 0.98  # of an action that is imitated: tanh reaches no bound
f32 = np.float32


class Draw(NamedTuple):
    """The actor's choice in each state."""

    inputs: np.ndarray  # the rows that it adds to a critic's inputs
    probabilities: Any  # of each of a critic's choices
    entropies: np.ndarray  # for a continuous action, -log π of the one that was drawn
    noise: np.ndarray  # what was added to a Gaussian's means


class Objective(NamedTuple):
    """The reward's value, minus `weights` times those of the costs, plus `temperature` times the entropy."""

    reward: RewardCritic
    costs: CostCritic
    weights: np.ndarray
    temperature: float


class BoxActions:
    """A Gaussian squashed by tanh, as in SAC. The outputs are its means, and then what sets its deviations."""

    n_choices = 1

    def __init__(self, space: spaces.Box) -> None:
        self._space = space
        self.n_inputs = self.n_stored = space.low.size
        self.entropy_unit = float(self.n_inputs)
        self.target_entropies = BOX_ENTROPY

    def random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, (self.n_inputs, count)).astype(f32)

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        flat = np.reshape(actions, (-1, self.n_inputs))
        return np.clip((flat - self._space.low.ravel()) / half_range(self._space) - 1, -1, 1).T.astype(f32)

    def for_env(self, stored: np.ndarray) -> np.ndarray:
        return within_box(stored.T, self._space)

    def best(self, outputs: np.ndarray) -> np.ndarray:
        return np.tanh(outputs[: self.n_inputs])

    def explore(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means, others = outputs[: self.n_inputs], outputs[self.n_inputs :]
        return np.tanh(means + np.exp(log_std_of(np.tanh(others))) * rng.standard_normal(means.shape, f32))

    def draw(self, outputs: np.ndarray, rng: np.random.Generator) -> Draw:
        size = self.n_inputs
        log_std = log_std_of(np.tanh(outputs[size:]))
        standard = rng.standard_normal(log_std.shape, f32)
        noise = np.exp(log_std) * standard
        actions = np.tanh(outputs[:size] + noise)
        surprise = 0.5 * standard * standard + log_std + np.log(f32(1 + 1e-6) - actions * actions)
        return Draw(actions, 1.0, surprise.sum(0) + 0.5 * size * math.log(2 * math.pi), noise)

    def taken(self, stored: np.ndarray) -> tuple[np.ndarray, Any]:
        """The `inputs` and the `probabilities` of stored actions."""
        return stored, 1.0

    def gradient(
        self, outputs: np.ndarray, draw: Draw, inputs: Inputs, objective: Objective
    ) -> tuple[np.ndarray, float]:
        """Of minus the objective in the outputs, and the mean entropy. The `inputs` have the action of the `draw`."""
        size, actions = self.n_inputs, draw.inputs
        slope = objective.reward.slope(inputs.plain, size)
        if objective.weights.any():
            slope -= objective.costs.slope(inputs.whole, size, objective.weights)
        of_means = 2 * objective.temperature * actions - slope * inputs.action_scale * (1 - actions * actions)
        squashed = np.tanh(outputs[size:])
        of_log_std = (of_means * draw.noise - objective.temperature) * (log_std_of(1.0) - log_std_of(0.0))
        return np.concatenate([of_means, of_log_std * (1 - squashed * squashed)]), float(
            draw.entropies.mean()
        )

    def imitation_gradient(self, outputs: np.ndarray, stored: np.ndarray) -> np.ndarray:
        errors = outputs[: self.n_inputs] - np.arctanh(np.clip(stored, -LARGEST_COPIED, LARGEST_COPIED))
        return np.concatenate([errors, outputs[self.n_inputs :]])


class DiscreteActions:
    """A softmax. The critics value every action, so the objective is an exact expectation."""

    n_inputs = 0
    n_stored = 1

    def __init__(self, space: spaces.Discrete) -> None:
        self.n_choices = int(space.n)
        self.entropy_unit = float(np.log(max(2, self.n_choices)))
        self.target_entropies = DISCRETE_ENTROPY

    def random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.n_choices, size=(1, count)).astype(f32)

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        return np.reshape(actions, (1, -1)).astype(f32)

    def for_env(self, stored: np.ndarray) -> np.ndarray:
        return stored[0].astype(np.int64)

    def best(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.argmax(0)[None].astype(f32)

    def explore(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.best(outputs + rng.gumbel(size=outputs.shape))

    @staticmethod
    def _softmax(logits: np.ndarray) -> np.ndarray:
        weights = np.exp(np.maximum(logits - logits.max(0), -25))  # smaller ones are slow to compute with
        return weights / weights.sum(0)

    def draw(self, outputs: np.ndarray, rng: np.random.Generator) -> Draw:
        probabilities = self._softmax(outputs)
        return Draw(outputs[:0], probabilities, -(probabilities * np.log(probabilities)).sum(0), outputs[:0])

    def taken(self, stored: np.ndarray) -> tuple[np.ndarray, Any]:
        """The `inputs` and the `probabilities` of stored actions."""
        return stored[:0], (stored == np.arange(self.n_choices)[:, None]).astype(f32)

    def gradient(
        self, outputs: np.ndarray, draw: Draw, inputs: Inputs, objective: Objective
    ) -> tuple[np.ndarray, float]:
        """Of the KL divergence both ways from the objective's best policy, and that policy's mean entropy.

        SAC's way alone has no gradient where the actor is sure and wrong, so it would lag behind a new multiplier.
        """
        values = objective.reward.values(inputs.plain).mean(0)
        if objective.weights.any():
            values -= np.einsum(
                "k,kcn->cn", objective.weights, objective.costs.values(inputs.whole, averaged=True)
            )
        own, best = draw.probabilities, self._softmax(values / objective.temperature)
        gains = values - objective.temperature * np.log(own)
        gradient = own * ((own * gains).sum(0) - gains) + objective.temperature * (own - best)
        return gradient, float(-(best * np.log(best)).sum(0).mean())

    def imitation_gradient(self, outputs: np.ndarray, stored: np.ndarray) -> np.ndarray:
        wanted = LARGEST_COPIED * self.taken(stored)[1] + (1 - LARGEST_COPIED) / self.n_choices
        return self._softmax(outputs) - wanted


def actions_for(space: spaces.Space) -> BoxActions | DiscreteActions:
    if isinstance(space, spaces.Box):
        return BoxActions(space)
    assert isinstance(space, spaces.Discrete)
    return DiscreteActions(space)
