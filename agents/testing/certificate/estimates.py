"""What the episodes played so far predict about the test of any mixture of the candidates."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.testing.certificate.shrinkage import shrink

# The weight of the typical variance in each candidate's: a few episodes can look too steady.
PRIOR_EPISODES = 2
SMALL_RISK = 0.25  # of its limit
HISTOGRAM_BINS = 100  # a candidate's episodes are summarised in at most this many values, for speed


def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Representative values, and the fraction of `values` that each stands for."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > HISTOGRAM_BINS:
        starts = np.linspace(0, len(values), HISTOGRAM_BINS, endpoint=False).astype(int)
        counts = np.diff(starts, append=len(values))
        distinct = np.add.reduceat(np.sort(values), starts) / counts
    return distinct, counts / len(values)


def _shrunk_variances(tables: Sequence[np.ndarray]) -> np.ndarray:
    """The variance of each column of each table, shrunk towards the median of those that are not 0.

    So a candidate that has never varied is not taken to be constant, unless no other has varied either.
    """
    counts = np.array([[len(table)] for table in tables])
    variances = np.array([np.where(np.ptp(table, axis=0) > 0, table.var(0), 0) for table in tables])
    typical = np.array([np.median(column[column > 0]) if column.any() else 0.0 for column in variances.T])
    return (counts * variances + PRIOR_EPISODES * typical) / (counts - 1 + PRIOR_EPISODES)


def _risk(statistics: np.ndarray, threshold: float) -> float:
    """The fraction past the threshold, or more if their spread predicts more. Both are signed."""
    count = len(statistics)
    seen = float(np.mean(statistics > threshold))
    if count < 2 or not (std := statistics.std(ddof=1)):
        return seen
    return max(
        seen, special.stdtr(count - 1, (statistics.mean() - threshold) / (std * np.sqrt(1 + 1 / count)))
    )


class Estimates:
    """Arrays have a row for each candidate, and a column for each limit that the selection must weigh.

    A limit of 0 on a cost that is never negative has no column, since no mixing can make up for breaking it.
    Instead, `allowed` leaves out the candidates that have.

    :param samples: Each candidate's episodes.
    :param worst: Each candidate's worst constraint values on record, shape (n_candidates, n_limits).
    :param confidence_bounds: The bounds that the test will use.
    :param test_episodes: The size of the test.
    """

    def __init__(
        self,
        samples: Sequence[Episodes],
        worst: np.ndarray,
        confidence_bounds: ConfidenceBounds,
        test_episodes: int,
    ) -> None:
        limits = confidence_bounds.limits
        self.confidence_bounds = confidence_bounds
        self.test_episodes = test_episodes
        constraint_values = [confidence_bounds.constraint_values(sample.costs) for sample in samples]

        never_negative = np.min([table.min(0) for table in constraint_values], axis=0) >= 0
        forbidden = (limits.constraint_limits == 0) & never_negative
        self.allowed = np.asarray((worst[:, forbidden] <= 0).all(1))
        if not self.allowed.any():
            self.allowed[:] = True
            forbidden[:] = False
        self._limit_indices = np.flatnonzero(np.isfinite(limits.constraint_limits) & ~forbidden)
        self.constraint_limits = limits.constraint_limits[self._limit_indices]
        self.worst = worst[:, self._limit_indices]
        constraint_values = [table[:, self._limit_indices] for table in constraint_values]
        self._histograms = [[_histogram(column) for column in table.T] for table in constraint_values]

        counts = np.array([[len(sample)] for sample in samples])
        self.returns = np.array([sample.returns.mean() for sample in samples])
        self.return_errors = np.sqrt(
            _shrunk_variances([sample.returns[:, None] for sample in samples]) / counts
        )[:, 0]
        self.means = np.zeros(self.worst.shape)
        variances = _shrunk_variances(constraint_values)
        for column in range(len(self._limit_indices)):
            self.means[:, column], pooled = shrink([table[:, column] for table in constraint_values])
            variances[:, column] = np.maximum(variances[:, column], pooled)
        # For a risk, a few episodes say more by how near they came to the threshold than by their count.
        self.hoped_means = self.means.copy()
        # Whether there is a risk, and the spread of a candidate's episodes shows each one to be small.
        self.is_far_from_thresholds = np.full(len(samples), limits.is_chance[self._limit_indices].any())
        for column, k in enumerate(self._limit_indices.tolist()):
            if limits.is_chance[k]:
                statistics = [limits.signs[k] * sample.costs[:, k] for sample in samples]
                self.hoped_means[:, column] = [_risk(each, limits.thresholds[k]) for each in statistics]
                is_small = self.hoped_means[:, column] <= SMALL_RISK * self.constraint_limits[column]
                self.is_far_from_thresholds &= is_small & [np.ptp(each) > 0 for each in statistics]
        # Jeffreys's prior: an unseen event may come.
        probabilities = (counts * self.means + 0.5) / (counts + 1)
        self.variances = np.where(
            limits.is_chance[self._limit_indices], probabilities * (1 - probabilities), variances
        )
        self.errors = np.sqrt(self.variances / counts)
        units = np.maximum(np.abs(self.constraint_limits), np.median(np.abs(self.means), axis=0))
        self.units = np.where(units > 0, units, 1.0)

    def _test_variances(self, weights: np.ndarray) -> np.ndarray:
        """What each candidate adds, for each unit of its weight, to the variance of the test's means."""
        return (self.variances + np.square(self.means - weights @ self.means)) / self.test_episodes

    def normal_width(self, weights: np.ndarray) -> np.ndarray:
        """The normal approximation to `bound_width`, which has a gradient."""
        variance = np.maximum(weights @ self._test_variances(weights), 0)
        return -special.ndtri(self.confidence_bounds.error_each) * np.sqrt(variance)

    def bound_width(self, weights: np.ndarray) -> np.ndarray:
        """How far above a mixture's means the test's real bounds would lie."""
        used = np.flatnonzero(weights)
        bounds = []
        for column, limit in enumerate(self._limit_indices.tolist()):
            values = np.concatenate([self._histograms[index][column][0] for index in used])
            fractions = np.concatenate(
                [self._histograms[index][column][1] * weights[index] for index in used]
            )
            worst = max(self.worst[used, column].max(), values.max())
            bounds.append(
                self.confidence_bounds.bound(limit, values, fractions, max(2, self.test_episodes), worst)
            )
        return np.maximum(bounds - weights @ self.means, self.normal_width(weights))

    def _prediction_variance(self, weights: np.ndarray) -> np.ndarray:
        """Of the test's means about their estimates: the test's own noise, and the error of the estimates."""
        return np.maximum(weights @ self._test_variances(weights), 0) + np.square(weights) @ np.square(
            self.errors
        )

    def violation(self, weights: np.ndarray, width: np.ndarray | float, z_score: float) -> np.ndarray:
        """How far each bound of the test would be past its limit, in `units`.

        :param weights: Of the candidates in the mixture.
        :param width: The distance from each mean to its bound.
        :param z_score: By how many standard errors the test comes out worse than predicted.
        """
        mean = weights @ self.means + z_score * np.sqrt(self._prediction_variance(weights))
        return (mean + width - self.constraint_limits) / self.units

    def violation_gradient(self, weights: np.ndarray, z_score: float, with_bounds: bool) -> np.ndarray:
        """Of `violation` in each weight, shape (n_candidates, n_columns), with `normal_width` or with no width."""
        tiny = np.square(1e-9 * self.units)
        test_variances = self._test_variances(weights)
        variance_gradient = test_variances + 2 * weights[:, None] * np.square(self.errors)
        gradient = self.means + z_score * variance_gradient / (
            2 * np.sqrt(self._prediction_variance(weights) + tiny)
        )
        if with_bounds:
            test_error = np.sqrt(np.maximum(weights @ test_variances, 0) + tiny)
            gradient -= special.ndtri(self.confidence_bounds.error_each) * test_variances / (2 * test_error)
        return gradient / self.units
