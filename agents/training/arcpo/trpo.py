"""One trust-region step of the policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg

from safe_acrobot.agents.networks.distributions import Categorical, Distribution, Gaussian
from safe_acrobot.agents.settings import LearnerSettings
from safe_acrobot.agents.training.arcpo.look_ahead import raised_step
from safe_acrobot.agents.training.arcpo.network import Network
from safe_acrobot.wrappers.batches import row

CHUNK = 2048  # rows at a time, which bounds the memory that activations take
MIN_FISHER_ROWS = 1024
LINE_SEARCH_STEPS = 8
LINE_SEARCH_SHRINK = 0.7
KL_TOLERANCE = 1.5  # the quadratic model of the KL divergence may be out by this factor


def chunks(size: int) -> list[slice]:
    return [slice(first, first + CHUNK) for first in range(0, size, CHUNK)]


def outputs_of(network: Network, inputs: Any, size: int) -> np.ndarray:
    return np.concatenate([network.forward(row(inputs, part), keep_graph=False)[0] for part in chunks(size)])


def conjugate_gradient(
    product: Callable[[np.ndarray], np.ndarray], target: np.ndarray, steps: int
) -> np.ndarray:
    """Approximately solves product(x) = target."""
    matrix = linalg.LinearOperator((len(target), len(target)), product, dtype=target.dtype)
    return linalg.cg(matrix, target, maxiter=steps)[0]


class Batch(NamedTuple):
    """The steps that one update learns from."""

    inputs: Any
    old_distribution: Distribution  # the one that each action was drawn from
    actions: np.ndarray
    advantages: np.ndarray  # of the Lagrangian, shape (size,)


class StepResult(NamedTuple):
    kl: float  # the divergence that the policy moved
    increases: np.ndarray  # of each multiplier by the look-ahead, in the units of the two kinds of advantage
    predicted: np.ndarray  # the change of each cost's mean, in the unit of its advantages
    squares: tuple[float, float] | None  # for `GradientSignal.update`


class TrustRegion:
    """`parameters` is the actor's followed by the distribution's, and is updated in place."""

    def __init__(self, parameters: np.ndarray, actor: Network, distribution: Categorical | Gaussian) -> None:
        self.parameters = parameters
        self.actor = actor
        self.distribution = distribution
        self._split = len(actor.parameters)

    def gradients(self, batch: Batch, others: list[np.ndarray]) -> np.ndarray:
        """Of the mean of advantage × log π: a row for the batch's advantages, and one for each of `others`."""
        size = len(batch.actions)
        parts = [
            self.distribution.log_prob_gradient(batch.old_distribution, batch.actions, advantages / size)
            for advantages in [batch.advantages, *others]
        ]
        totals = np.zeros((len(parts), len(self.parameters)), np.float32)
        totals[:, self._split :] = [log_std_gradient for _, log_std_gradient in parts]
        for rows in chunks(size):
            _, graph = self.actor.forward(row(batch.inputs, rows))
            totals[:, : self._split] += [
                self.actor.backward(graph, output_gradient[rows]) for output_gradient, _ in parts
            ]
        return totals

    def fisher_product(
        self, inputs: Any, size: int, damping: np.ndarray | float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """v -> (F + damping) v: a Jacobian-vector product, the distribution's own Fisher matrix, a backward pass."""
        split = self._split
        passes = []
        for rows in chunks(size):
            outputs, graph = self.actor.forward(row(inputs, rows))
            passes.append((self.distribution.from_outputs(outputs), graph))

        def product(direction: np.ndarray) -> np.ndarray:
            total = np.zeros_like(direction)
            for distribution, graph in passes:
                change = self.actor.jvp(graph, direction[:split])
                output_gradient, log_std_gradient = self.distribution.fisher(
                    distribution, change, direction[split:]
                )
                total[:split] += self.actor.backward(graph, output_gradient)
                total[split:] += log_std_gradient
            return total / size + damping * direction

        return product

    def step(
        self,
        batch: Batch,
        max_kl: float,
        units: np.ndarray,
        settings: LearnerSettings,
        rng: np.random.Generator,
        cost_advantages: np.ndarray,
        allowed_changes: np.ndarray,
        halves: np.ndarray | None = None,
        signal: float = 1.0,
    ) -> StepResult:
        """Improve the policy by one natural-gradient step.

        :param batch: The steps to learn from.
        :param max_kl: The size of the trust region.
        :param units: Of each parameter. Damping is in these, so that it does not hold back actions of a wide range.
        :param settings: Those of the conjugate gradient method.
        :param rng: Draws the rows of the Fisher matrix.
        :param cost_advantages: Centred advantages of each cost that the look-ahead watches, shape (size, n).
        :param allowed_changes: By how much the step may raise the mean of each, shape (n,).
        :param halves: 1 or -1 for each step. If given, the noise of the gradient is measured.
        :param signal: The fraction of recent gradients that was not noise.
        """
        size = len(batch.actions)
        n_costs = len(allowed_changes)
        other_advantages = list(cost_advantages.T)
        if halves is not None:
            other_advantages.append(halves * batch.advantages)
        gradients = self.gradients(batch, other_advantages)
        increases = np.zeros(n_costs)
        norm = float(np.linalg.norm(gradients[0]))
        if not 1e-12 < norm < np.inf:
            return StepResult(0.0, increases, np.zeros(n_costs), None)
        rows = rng.permutation(size)[: max(MIN_FISHER_ROWS, int(size * settings.fisher_share))]
        product = self.fisher_product(row(batch.inputs, rows), len(rows), settings.cg_damping / units**2)

        def natural(gradient: np.ndarray) -> np.ndarray:
            """F⁻¹ times the gradient's unit vector."""
            target = units * gradient / float(np.linalg.norm(gradient))
            return units * conjugate_gradient(lambda v: units * product(units * v), target, settings.cg_steps)

        direction = natural(gradients[0])
        improvement = max(float(direction @ gradients[0]), 1e-30)
        update = direction.copy()
        update *= np.sqrt(2 * max_kl * norm / improvement)
        squares = None
        difference = gradients[-1]
        if halves is not None and difference.any():
            squares = (
                norm * improvement,
                float(np.linalg.norm(difference) * (natural(difference) @ difference)),
            )

        # A cost needs a linear solve of its own only once a step would raise it too far.
        cost_gradients = gradients[1 : 1 + n_costs]
        directions = [direction]
        watched: list[int] = []
        while overshot := [
            cost
            for cost, gradient in enumerate(cost_gradients)
            if cost not in watched
            and gradient @ update > allowed_changes[cost]
            and np.linalg.norm(gradient) > 0
        ]:
            watched += overshot
            directions += [natural(cost_gradients[cost]) for cost in overshot]
            stacked = np.vstack([gradients[0], cost_gradients[watched]])
            solved = _natural_gradients(stacked, np.array(directions), product)
            increases[watched], scale = raised_step(
                solved @ stacked.T, allowed_changes[watched], max_kl, signal
            )
            update = (scale * np.append(1, -increases[watched]) @ solved).astype(np.float32)
        if watched:
            batch = batch._replace(advantages=batch.advantages - cost_advantages @ increases)
        start = self.parameters.copy()
        kl = self._line_search(batch, start, update, max_kl)
        return StepResult(kl, increases, cost_gradients @ (self.parameters - start), squares)

    def _line_search(self, batch: Batch, start: np.ndarray, update: np.ndarray, max_kl: float) -> float:
        """Take as much of the update as improves the batch's advantage within the trust region. Return the KL."""
        old_log_prob = self.distribution.log_prob(batch.old_distribution, batch.actions)
        for attempt in range(LINE_SEARCH_STEPS):
            self.parameters[:] = start + np.float32(LINE_SEARCH_SHRINK**attempt) * update
            new_distribution = self.distribution.from_outputs(
                outputs_of(self.actor, batch.inputs, len(batch.actions))
            )
            kl = self.distribution.kl(batch.old_distribution, new_distribution)
            log_ratio = np.minimum(
                self.distribution.log_prob(new_distribution, batch.actions) - old_log_prob, 30
            )
            if kl <= KL_TOLERANCE * max_kl and (np.exp(log_ratio) - 1) @ batch.advantages > 0:
                return kl
        self.parameters[:] = start
        return 0.0


def _natural_gradients(
    gradients: np.ndarray, directions: np.ndarray, product: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """F⁻¹ times each row of `gradients`, solved exactly within the span of the rows of `directions`.

    Each direction is only an approximate solution. Solved in one subspace, they agree about their inner products.
    """
    curvature = np.array([product(direction) for direction in directions], float)
    lengths = np.sqrt(np.einsum("ij,ij->i", directions, curvature))[:, None]
    basis = directions / lengths
    fisher = basis @ (curvature / lengths).T
    return gradients @ basis.T @ np.linalg.pinv(fisher, 1e-5, hermitian=True) @ basis
