"""One-sided upper confidence bounds on a mean.

Each takes a sample as `values` with `fractions` that sum to 1, and its size `n` apart. So the code that decides
a test also predicts what a larger test, or another mixture, would show.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from safe_acrobot.agents.limits import Limits, snapped

CONFIDENCE = 0.95
APPROXIMATE_ERROR = 0.8  # the bounds that are not proven spend only this fraction of their chance of error
FEW_EPISODES = 59  # with fewer, what happens one time in twenty goes unseen more than one time in twenty
TAIL_EPISODES = 3  # the spread of this many worst episodes shows how heavy the tail is,
TAIL_REACH = 250  # and a test of n episodes allows for a worse one by this / n times that spread,
LONGEST_REACH = 4  # at most
STAKES = 12  # the betting bound averages over this many,
LARGEST_STAKE_WEIGHT = 0.4  # with this weight on the largest, which is best when the variance is small


def student(values: np.ndarray, fractions: np.ndarray, n: float, error: float) -> float:
    mean = fractions @ values
    return float(
        mean - special.stdtrit(n - 1, error) * np.sqrt(fractions @ np.square(values - mean) / (n - 1))
    )


def gaffke(values: np.ndarray, fractions: np.ndarray, n: float, error: float, worst: float) -> float:
    """A quantile of the mean under uniform Dirichlet weights, with one more episode at the `worst`.

    Student's bound is too low when large costs are rare, and this one is not. It comes from three moments.
    """
    points = np.append(values, worst)
    weights = np.append(fractions * n, 1) / (n + 1)
    mean = weights @ points
    centred = points - mean
    std = np.sqrt(weights @ centred**2 / (n + 2))
    skew = 2 * weights @ (centred / (std or 1)) ** 3 / ((n + 2) * (n + 3))
    if abs(skew) < 1e-4:
        return float(mean - std * special.ndtri(error))
    shape = 4 / skew**2  # of the gamma distribution with that skew
    return float(
        mean + std * skew / 2 * (special.gammainccinv(shape, error if skew > 0 else 1 - error) - shape)
    )


def extrapolated_worst(values: np.ndarray, fractions: np.ndarray, n: float) -> float:
    """How bad an unseen episode may be, going by the spread of the worst ones in the sample.

    Where the tail is light that spread is small, and so is the allowance. Where it is heavy, the worst episode
    of a small sample is a poor guide to the next. The constants come from benchmarks/guarantees/bounds.py.
    """
    order = np.argsort(-values)
    episodes_so_far = np.cumsum(fractions[order]) * n
    last = order[min(int(np.searchsorted(episodes_so_far, TAIL_EPISODES - 1e-6)), len(order) - 1)]
    return float(values.max() + min(TAIL_REACH / n, LONGEST_REACH) * (values.max() - values[last]))


def betting(values: np.ndarray, fractions: np.ndarray, n: float, error: float, max_value: float) -> float:
    """After Waudby-Smith and Ramdas. It holds at any `n`, for any distribution under the `max_value`.

    Let y be the distance below `max_value`. If its mean is at most m, then for any stake s from 0 to 1 the product
    of 1 - s + s y / m has a mean of at most 1, and so has an average over stakes. By Markov's inequality that
    average reaches 1 / error with a chance of at most `error`, so every m at which it does is ruled out.
    """
    headroom = np.maximum(max_value - values, 0)
    if (mean := fractions @ headroom) == 0:
        return max_value
    stakes = np.append(np.geomspace(min(0.5, 1 / np.sqrt(n)), 0.9, STAKES), 1.0)[:, None]
    prior = np.append(np.full(STAKES, (1 - LARGEST_STAKE_WEIGHT) / STAKES), LARGEST_STAKE_WEIGHT)

    def log_wealth(m: float) -> float:
        logs = n * np.log(np.maximum(1 - stakes + stakes * headroom / (m * mean), 1e-300)) @ fractions
        return float(logs.max() + np.log(prior @ np.exp(logs - logs.max()) * error))

    if log_wealth(1e-9) <= 0:
        return max_value
    return float(max_value - mean * optimize.brentq(log_wealth, 1e-9, 1, xtol=1e-13))


def clopper_pearson(fraction: float, n: float, error: float) -> float:
    """Exact, for the chance of an event."""
    return (
        1.0
        if fraction > 1 - 1e-12
        else float(special.betainccinv(fraction * n + 1, (1 - fraction) * n, error))
    )


@dataclass(frozen=True)
class ConfidenceBounds:
    """Gives each limit the bound that suits it, and Bonferroni's part of `error`, so that all hold jointly."""

    limits: Limits
    max_values: np.ndarray  # the largest constraint value that an episode can have, or inf
    error: float = 1 - CONFIDENCE

    @property
    def error_each(self) -> float:
        return self.error / max(1, int(np.isfinite(self.limits.constraint_limits).sum()))

    @property
    def proven(self) -> np.ndarray:
        """Which bounds assume nothing beyond what the user stated."""
        return self.limits.is_chance | np.isfinite(self.max_values)

    def constraint_values(self, statistics: np.ndarray) -> np.ndarray:
        return snapped(self.limits.constraint_values(statistics), self.limits.constraint_limits)

    def bound(self, k: int, values: np.ndarray, fractions: np.ndarray, n: float, worst: float) -> float:
        """On the mean constraint value of cost `k`. `worst` is the largest one known, here or from elsewhere."""
        if self.limits.is_chance[k]:
            return clopper_pearson(float(fractions @ values), n, self.error_each)
        if self.proven[k]:
            return betting(values, fractions, n, self.error_each, float(self.max_values[k]))
        if n < 2:
            return np.inf
        if values.min() == worst:
            return float(worst)
        error = APPROXIMATE_ERROR * self.error_each
        worst = max(worst, extrapolated_worst(values, fractions, n))
        return max(student(values, fractions, n, error), gaffke(values, fractions, n, error, worst))

    def least_episodes(self, k: int) -> int:
        """The fewest episodes that can show the chance constraint on cost `k`, if none is out of range."""
        return int(np.ceil(np.log(self.error_each) / np.log1p(-self.limits.constraint_limits[k])))
