"""Steps that shrink when the policy gradient is mostly noise.

A trust-region step has the same length whether its direction is signal or noise. Where it is nearly all
noise, as with sparse costs in long episodes, full steps make the policy wander away from what it has learnt,
and the critic fits the accidents of each batch. So both take smaller steps, and advantages look less far ahead.
"""

from dataclasses import dataclass

import numpy as np

CLEAR_SIGNAL = 0.05  # from this fraction of signal, steps have their full size
SMALLEST_FRACTION = 0.25  # of that size
SIGNAL_MEMORY = 0.02  # one update's measure is very noisy, so about fifty are averaged


@dataclass
class GradientSignal:
    """Compares the policy gradient with the difference between those of two halves of its batch.

    Both have the same noise, and the difference has no signal.
    """

    agreement: float = 1.0  # the moving average of (gradient² - difference²) / (gradient² + difference²)
    updates: int = 0

    def update(self, gradient_square: float, difference_square: float) -> None:
        """Take in one batch's two squared lengths, in the metric of the natural gradient."""
        self.updates += 1
        agreement = (gradient_square - difference_square) / (gradient_square + difference_square)
        self.agreement += max(SIGNAL_MEMORY, 1 / (self.updates + 1)) * (agreement - self.agreement)

    @property
    def fraction(self) -> float:
        """The fraction of the gradient's squared length that is signal."""
        agreement = max(self.agreement, 0.0)
        return 2 * agreement / (1 + agreement)

    @property
    def step_fraction(self) -> float:
        """The fraction of their full size that steps should have."""
        return float(np.clip(self.fraction / CLEAR_SIGNAL, SMALLEST_FRACTION, 1))
