"""One-sided upper confidence bounds on a mean.

Each takes a sample as `values` with `fractions` that sum to 1, and its size `n` apart. So the code that decides
a test also predicts what a larger test, or another mixture, would show.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from safe_acrobot.agents.constraints.limits import Limits, snapped
from safe_acrobot.agents.settings import MAX_EPISODES

CONFIDENCE = 0.95
SEEN_EPISODES = 500  # the fewest under a seen ceiling. They miss a crash of 1% in under 1% of tests.
SEEN_STRETCH = 3  # a seen ceiling is this many times as far from the mean as the worst episode on record
# The fractions of wealth that are staked, and the weight of each. A stake of 1 is best for a policy that is far
# from its ceiling, and 0.5 for one at half of its risk. The small ones are for policies close to their limits.
STAKES = np.array([1.0, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003])
STAKE_WEIGHTS = np.array([0.36, 0.07, 0.40, 0.10, 0.04, 0.015, 0.01, 0.005])


def last_look(episodes: int) -> int:
    """Under a seen ceiling, a sequential test looks when its episodes have doubled. This is the latest look, or 0."""
    return SEEN_EPISODES * 2 ** int(math.log2(episodes / SEEN_EPISODES)) if episodes >= SEEN_EPISODES else 0


def log_payouts(values: np.ndarray, mean: float, ceiling: float) -> np.ndarray:
    """For each value and stake: the log of the factor by which a bet against this `mean` multiplies the wealth."""
    ratios = np.maximum(ceiling - values, 0)[:, None] / (ceiling - mean)
    return np.log(np.maximum(1 - STAKES + STAKES * ratios, 1e-300))


def log_wealth(summed_payouts: np.ndarray) -> np.ndarray:
    """Of all the stakes together, from the sums of their `log_payouts`, shape (..., n_stakes)."""
    largest = summed_payouts.max(-1)
    return largest + np.log(np.exp(summed_payouts - largest[..., None]) @ STAKE_WEIGHTS)


def betting(values: np.ndarray, fractions: np.ndarray, n: float, error: float, ceiling: float) -> float:
    """After Waudby-Smith and Ramdas (2024). It holds for any distribution under the `ceiling`, at every `n` at once.

    Let y be the distance below the ceiling. If its mean is at most m, then for any stake s from 0 to 1 the product
    of 1 - s + s y / m cannot be expected to grow, and nor can an average over stakes. By Ville's inequality that
    average ever reaches 1 / error with a chance of at most `error`, so every m at which it does is ruled out.
    """
    headroom = np.maximum(ceiling - values, 0)
    if (mean := fractions @ headroom) == 0:
        return ceiling

    def surplus(fraction: float) -> float:
        return float(
            log_wealth(n * fractions @ log_payouts(-headroom, -fraction * mean, 0)) + math.log(error)
        )

    if surplus(1e-9) <= 0:
        return ceiling
    return float(ceiling - mean * optimize.brentq(surplus, 1e-9, 1, xtol=1e-13))


def clopper_pearson(fraction: float, n: float, error: float) -> float:
    """Exact, for the chance of an event, in a test of a fixed size."""
    if fraction > 1 - 1e-12:
        return 1.0
    return float(special.betainccinv(fraction * n + 1, (1 - fraction) * n, error))


@dataclass(frozen=True)
class ConfidenceBounds:
    """Gives each limit its bound, and Bonferroni's part of `error`, so that all hold jointly.

    :param limits: Of the test.
    :param max_values: The largest constraint value that an episode can have, or inf if that is not known.
    :param error: The chance of a wrong pass.
    :param sequential: Whether the test may stop at any time.
    :param sources: For each finite one of `max_values`, whether it was "given", "declared" or "derived".
    """

    limits: Limits
    max_values: np.ndarray
    error: float = 1 - CONFIDENCE
    sequential: bool = False
    sources: tuple[str, ...] = ()

    @property
    def error_each(self) -> float:
        return self.error / max(1, int(np.isfinite(self.limits.constraint_limits).sum()))

    @property
    def proven(self) -> np.ndarray:
        """Which bounds rest on no seen ceiling."""
        return self.limits.is_chance | np.isfinite(self.max_values)

    @property
    def is_seen(self) -> np.ndarray:
        """Which limits need a seen ceiling."""
        return ~self.proven & np.isfinite(self.limits.constraint_limits)

    def constraint_values(self, statistics: np.ndarray) -> np.ndarray:
        return snapped(self.limits.constraint_values(statistics), self.limits.constraint_limits)

    def ceiling(self, k: int, mean: float, worst: float) -> float:
        """Of the constraint values of cost `k`. `worst` is the largest on record, in this test or elsewhere."""
        if self.proven[k]:
            return 1.0 if self.limits.is_chance[k] else float(self.max_values[k])
        return float(worst + (SEEN_STRETCH - 1) * max(worst - mean, 0))

    def bound(
        self, k: int, values: np.ndarray, fractions: np.ndarray, n: float, worst: float, cut: int = 0
    ) -> float:
        """On the mean constraint value of cost `k`. `cut` more episodes were cut short, and count as the ceiling."""
        if self.limits.is_chance[k] and not self.sequential:
            return clopper_pearson(float(fractions @ values), n, self.error_each)
        ceiling = self.ceiling(k, float(np.clip(fractions @ values, values.min(), values.max())), worst)
        if cut:
            values = np.append(values, ceiling)
            fractions = np.append(fractions * n, cut) / (n + cut)
        return betting(values, fractions, n + cut, self.error_each, ceiling)

    def size_to_pass(
        self,
        k: int,
        values: np.ndarray,
        fractions: np.ndarray,
        worst: float,
        least: int = 1,
        spare: float = 0.0,
    ) -> int | None:
        """The fewest episodes, from `least` up, with which a sample like this would meet limit `k`. None if too many.

        :param spare: By how many standard errors its bound must be within the limit.
        """
        std = np.sqrt(fractions @ np.square(values - fractions @ values))

        ceiling = self.ceiling(k, float(np.clip(fractions @ values, values.min(), values.max())), worst)

        def passes(size: int) -> bool:
            target = self.limits.constraint_limits[k] - spare * std / np.sqrt(size)
            if self.limits.is_chance[k] and not self.sequential:
                return bool(self.bound(k, values, fractions, size, worst) <= target)
            if not fractions @ values < target < ceiling:
                return bool(target >= ceiling)
            payouts = size * fractions @ log_payouts(values, target, ceiling)
            return bool(log_wealth(payouts) >= -math.log(self.error_each))

        low = max(least, SEEN_EPISODES if self.is_seen[k] else 1)
        if not passes(high := max(low, MAX_EPISODES)):
            return None
        while low < high:
            middle = min(math.isqrt(low * high), high - 1)
            low, high = (low, middle) if passes(middle) else (middle + 1, high)
        return 2 * last_look(low - 1) or SEEN_EPISODES if self.sequential and self.is_seen[k] else low

    def least_episodes(self, k: int) -> int:
        """The fewest episodes that can meet limit `k`, if none has any cost."""
        if self.is_seen[k]:
            return SEEN_EPISODES
        if not 0 < self.limits.constraint_limits[k] < np.inf:
            return 1  # how good an episode can be is not known
        return self.size_to_pass(k, np.zeros(1), np.ones(1), 0.0) or MAX_EPISODES
