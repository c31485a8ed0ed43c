"""Raising the multipliers before a policy update that would overshoot a limit.

The prediction is the first-order one of CPO (Achiam and others, 2017). AR-CPO's update still sets the
multipliers: this only adds to them, and only for one update.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from safe_acrobot.agents.storage.attributes import StoredAttributes
from safe_acrobot.agents.training.controller.schedule import AVERAGING_RATE

APPROACH = 0.3  # an update may close this fraction of the distance to the target from below,
RETREAT = 0.1  # and must close this fraction from above. More would force the policy to give up its task.
# Times the increase at which a cost's gradient is as large as the Lagrangian's, and times the fraction of that which is
# signal. A step that mostly followed a noisy gradient of a cost would undo what the policy has learnt.
LARGEST_INCREASE = 5.0
SMOOTHING = 1e-3  # where gradients cancel to this fraction, the step shrinks and does not amplify the rest


class Constraints(NamedTuple):
    """Where the policy stands before an update. The last axis of each array has an entry for each limit."""

    values: np.ndarray  # the constraint values
    targets: np.ndarray  # the limits, tightened by the margin
    per_step_cost: np.ndarray  # how much a value rises if its step cost rises by 1 at every step
    weights: np.ndarray  # of each term of the Lagrangian in each step cost, shape (n_terms, n_limits)


class LookAhead(StoredAttributes):
    """Says how much an update may be predicted to raise each mean step cost.

    A prediction comes from the samples that chose the step, so it shares their noise. It also has the discount's
    horizon, and not the episode's. Both errors persist, so the mean error of recent predictions is allowed for.
    Where they have been too low, that is left to the multipliers: a tighter bound would mostly follow noise.
    """

    def __init__(self) -> None:
        # By how much predictions have exceeded the measured changes, as a fraction of the largest possible change.
        self.bias: Any = 0.0
        self._latest: np.ndarray | None = None  # rows of values, predicted changes and largest changes

    def allowed_changes(self, constraints: Constraints, largest_changes: np.ndarray) -> np.ndarray:
        """Check the latest prediction against the costs that followed it, and give the bounds for the next.

        :param constraints: As they are now.
        :param largest_changes: That any step within the trust region could make.
        """
        if self._latest is not None:
            values, predicted, largest = self._latest
            measured = (constraints.values - values) / constraints.per_step_cost
            self.bias = self.bias + AVERAGING_RATE * (
                np.clip((predicted - measured) / largest, -1, 1) - self.bias
            )
        slack = (constraints.targets - constraints.values) / constraints.per_step_cost
        return np.where(slack > 0, APPROACH, RETREAT) * slack + np.maximum(self.bias, 0) * largest_changes

    def note_step(self, constraints: Constraints, predicted: np.ndarray, largest_changes: np.ndarray) -> None:
        """Remember the changes that were predicted for the step that was taken."""
        self._latest = np.array([constraints.values, predicted, largest_changes])


def raised_step(
    gram: np.ndarray, allowed_changes: np.ndarray, max_kl: float, signal: float = 1.0
) -> tuple[np.ndarray, float]:
    """The best step within the trust region that changes no cost by more than is allowed.

    With g the gradient of the Lagrangian, B those of the costs and F the Fisher matrix, the step is
    `scale * F⁻¹ (g - B @ increases)`. The increases minimise the dual of that problem, which is convex.

    :param gram: [g, B]ᵀ F⁻¹ [g, B], shape (1 + n_costs, 1 + n_costs).
    :param allowed_changes: Of each cost, shape (n_costs,). If no step can keep to them, it comes close.
    :param max_kl: The size of the trust region.
    :param signal: See `GradientSignal.fraction`.
    :return: The increases of the multipliers, shape (n_costs,), and the scale.
    """
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    cosines = gram / np.outer(norms, norms)
    largest_changes = norms[1:] * np.sqrt(2 * max_kl)
    allowed = allowed_changes / largest_changes

    def length_and_products(increases: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.append(1, -increases)
        products = cosines @ weights
        return float(np.sqrt(max(weights @ products, 0) + SMOOTHING)), products[1:]

    def dual(increases: np.ndarray) -> tuple[float, np.ndarray]:
        length, products = length_and_products(increases)
        return length + allowed @ increases, allowed - products / length

    bounds = [(0, LARGEST_INCREASE * signal)] * len(allowed)
    increases = optimize.minimize(dual, np.zeros(len(allowed)), jac=True, method="L-BFGS-B", bounds=bounds).x
    scale = np.sqrt(2 * max_kl) / (norms[0] * length_and_products(increases)[0])
    return increases * norms[0] / norms[1:], float(scale)
