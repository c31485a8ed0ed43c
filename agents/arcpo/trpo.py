"""One trust-region step of the policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_acrobot.agents.networks.distributions import Categorical, Gaussian
from safe_acrobot.agents.policies import Network
from safe_acrobot.agents.settings import LearnerSettings
from safe_acrobot.wrappers.adapter import row

CHUNK = 2048  # rows at a time, which bounds the memory that activations take
MIN_FISHER_ROWS = 1024


def chunks(size: int) -> list[slice]:
    return [slice(first, first + CHUNK) for first in range(0, size, CHUNK)]


def outputs_of(network: Network, inputs: Any, size: int) -> np.ndarray:
    return np.concatenate([network.forward(row(inputs, part), False)[0] for part in chunks(size)])


def conjugate_gradient(
    product: Callable[[np.ndarray], np.ndarray], target: np.ndarray, steps: int
) -> np.ndarray:
    """Approximately solves product(x) = target."""
    solution, residual, direction = np.zeros_like(target), target.copy(), target.copy()
    size = first_size = float(residual @ residual)
    for _ in range(steps):
        curved = product(direction)
        length = size / float(direction @ curved)
        solution += length * direction
        residual -= length * curved
        size, before = float(residual @ residual), size
        if size <= 1e-10 * first_size:
            break
        direction = residual + size / before * direction
    return solution


class TrustRegion:
    """`parameters` is the actor's followed by the distribution's, and is updated in place.

    Damping is in each parameter's `units`, so that it does not hold back actions that have a wide range.
    """

    def __init__(
        self, parameters: np.ndarray, actor: Network, distribution: Categorical | Gaussian, units: Any = 1
    ) -> None:
        self.parameters, self.actor, self.distribution = parameters, actor, distribution
        self._split, self._units = len(actor.parameters), units

    def gradient(self, inputs: Any, frozen: Any, actions: np.ndarray, advantages: np.ndarray) -> np.ndarray:
        """Of the mean of advantage × log π."""
        slope, extra = self.distribution.score(frozen, actions, advantages / len(actions))
        parts = (
            self.actor.backward(self.actor.forward(row(inputs, p))[1], slope[p]) for p in chunks(len(actions))
        )
        return np.concatenate([sum(parts), extra])

    def fisher_product(self, inputs: Any, size: int, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        """v -> (F + damping) v: a tangent pass, the distribution's own Fisher matrix, a backward pass."""
        passes = [self.actor.forward(row(inputs, part)) for part in chunks(size)]
        frozen = [(self.distribution.at(outputs), tape) for outputs, tape in passes]

        def product(direction: np.ndarray) -> np.ndarray:
            total, split = np.zeros_like(direction), self._split
            for at, tape in frozen:
                change = self.actor.tangent(tape, direction[:split])
                slope, extra = self.distribution.fisher(at, change, direction[split:])
                total[:split] += self.actor.backward(tape, slope)
                total[split:] += extra
            return total / size + damping * direction / self._units**2

        return product

    def step(
        self,
        inputs: Any,
        frozen: Any,
        actions: np.ndarray,
        advantages: np.ndarray,
        max_kl: float,
        settings: LearnerSettings,
        rng: np.random.Generator,
    ) -> float:
        """Improve on the policy that is `frozen` at `inputs`. Returns the KL divergence moved."""
        size = len(actions)
        gradient = self.gradient(inputs, frozen, actions, advantages)
        norm = float(np.linalg.norm(gradient))
        if not 1e-12 < norm < np.inf:
            return 0.0
        rows = rng.permutation(size)[: max(MIN_FISHER_ROWS, int(size * settings.fisher_share))]
        product = self.fisher_product(row(inputs, rows), len(rows), settings.cg_damping)
        units = self._units
        move = units * conjugate_gradient(
            lambda v: units * product(units * v), units * gradient / norm, settings.cg_steps
        )
        move *= np.sqrt(2 * max_kl * norm / max(float(move @ gradient), 1e-30))

        start, before = self.parameters.copy(), self.distribution.log_prob(frozen, actions)
        for attempt in range(8):
            self.parameters[:] = start + np.float32(0.7**attempt) * move
            moved = self.distribution.at(outputs_of(self.actor, inputs, size))
            kl = self.distribution.kl(frozen, moved)
            log_ratio = np.minimum(self.distribution.log_prob(moved, actions) - before, 30)
            if kl <= 1.5 * max_kl and (np.exp(log_ratio) - 1) @ advantages > 0:
                return kl
        self.parameters[:] = start
        return 0.0
