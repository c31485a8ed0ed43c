"""Raising the multipliers before a policy update that would overshoot a limit.

The prediction is the first-order one of CPO (Achiam and others, 2017). AR-CPO's update still sets the
multipliers: this only adds to them, and only for one update.
"""

import numpy as np
from scipy import optimize

APPROACH = 0.3  # an update may close this fraction of the distance to the limit from below,
RETREAT = 0.1  # and must close this fraction from above. More would force the policy to give up its task.
LARGEST_INCREASE = 5.0  # times the increase at which a cost's gradient is as large as the Lagrangian's
SMOOTHING = 1e-3  # where gradients cancel to this fraction, the step shrinks and does not amplify the rest


def needs_margin(signal_fraction: float) -> bool:
    """Whether to guard the tightened limit, and not the limit itself.

    An accurate prediction holds the policy exactly on what it guards, and no test can show that a policy on its
    limit meets it. A noisy one overstates the rise of a cost, since the step shares its noise, and so leaves a
    margin by itself.

    :param signal_fraction: See `GradientSignal.fraction`.
    """
    return signal_fraction > 1 / 2


def allowed_changes(slack: np.ndarray) -> np.ndarray:
    """By how much one update may raise each cost, given how far each is under its limit."""
    return np.where(slack > 0, APPROACH, RETREAT) * slack


def raised_step(gram: np.ndarray, allowed_changes: np.ndarray, max_kl: float) -> tuple[np.ndarray, float]:
    """The best step within the trust region that changes no cost by more than is allowed.

    With g the gradient of the Lagrangian, B those of the costs and F the Fisher matrix, the step is
    `scale * F⁻¹ (g - B @ increases)`. The increases minimise the dual of that problem, which is convex.

    :param gram: [g, B]ᵀ F⁻¹ [g, B], shape (1 + n_costs, 1 + n_costs).
    :param allowed_changes: Of each cost, shape (n_costs,). If no step can keep to them, it comes close.
    :param max_kl: The size of the trust region.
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

    bounds = [(0, LARGEST_INCREASE)] * len(allowed)
    increases = optimize.minimize(dual, np.zeros(len(allowed)), jac=True, method="L-BFGS-B", bounds=bounds).x
    scale = np.sqrt(2 * max_kl) / (norms[0] * length_and_products(increases)[0])
    return increases * norms[0] / norms[1:], float(scale)
