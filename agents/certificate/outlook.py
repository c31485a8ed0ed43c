"""What the episodes so far foretell about a test of any mixture of the members."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import special

from safe_acrobot.agents.certificate.alike import borrowed
from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.report.bounds import Judge

BORROWED = 2  # episodes' worth of the other members' variance, without which a few episodes look too sure
DOUBT = 0.4  # standard errors held against each member: those that look best have often been lucky
UNSEEN = 0.001  # of a limit, as a standard error
POINTS = 100  # a member's scores are summed up in this many


def _summary(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > POINTS:
        starts = np.linspace(0, len(values), POINTS, endpoint=False).astype(int)
        counts = np.diff(starts, append=len(values))
        distinct = np.add.reduceat(np.sort(values), starts) / counts
    return distinct, counts / len(values)


class Outlook:
    """Arrays have a row for each member and a column for each limit that a choice has to weigh.

    `allowed` leaves out members that have been seen to break a limit of 0, which no mixing can make up for.
    """

    def __init__(self, samples: Sequence[Episodes], worst: np.ndarray, judge: Judge, episodes: int) -> None:
        limits, self.judge, self.episodes = judge.limits, judge, episodes
        scores = [judge.scores(sample.costs) for sample in samples]
        never = (limits.ceilings == 0) & (np.min([own.min(0) for own in scores], axis=0) >= 0)
        self.allowed = np.asarray((worst[:, never] <= 0).all(1))
        if not self.allowed.any():
            self.allowed, never = ~self.allowed, np.zeros_like(never)
        self._columns = columns = np.flatnonzero(np.isfinite(limits.ceilings) & ~never)
        self.ceilings, self.worst = limits.ceilings[columns], worst[:, columns]
        tables = [
            np.column_stack([s.returns, own[:, columns]]) for s, own in zip(samples, scores, strict=True)
        ]
        self._summaries = [[_summary(column) for column in table.T[1:]] for table in tables]

        self.counts = counts = np.array([[len(table)] for table in tables])
        means = np.array([table.mean(0) for table in tables])
        squares = counts * np.array([table.var(0) for table in tables])
        several = counts[:, 0] > 1
        usual = np.median(squares[several] / (counts[several] - 1), axis=0) if several.any() else means.var(0)
        variances = (squares + BORROWED * usual) / (counts - 1 + BORROWED)
        lucky = np.zeros_like(means)
        for j in range(1, means.shape[1]):
            lucky[:, j], variance = borrowed([table[:, j] for table in tables])
            variances[:, j] = np.maximum(variances[:, j], variance)
        chances = (counts * means[:, 1:] + 0.5) / (counts + 1)  # Jeffreys's: an unseen event may still come
        self.variances = np.where(limits.risky[columns], chances * (1 - chances), variances[:, 1:])
        self.returns, self.return_errors = means[:, 0], np.sqrt(variances[:, 0] / counts[:, 0])
        self.means, self.errors = means[:, 1:], np.sqrt(self.variances / counts)
        self._doubts = np.maximum(DOUBT * self.errors, lucky[:, 1:])
        units = np.maximum(np.abs(self.ceilings), np.median(np.abs(self.means), axis=0))
        self.units = np.where(units > 0, units, 1.0)
        self._unseen = 0 * self.units

    def warier(self) -> "Outlook":
        """With a little more doubt, for a rare excess that a steady member has not yet shown."""
        other = copy.copy(self)
        other._unseen = np.square(UNSEEN * self.units)
        return other

    @property
    def values(self) -> np.ndarray:
        """The returns, less the doubt."""
        return self.returns - DOUBT * self.return_errors

    def _test_variance(self, weights: np.ndarray) -> np.ndarray:
        spread = self.variances + np.square(self.means - weights @ self.means)
        return np.maximum(weights @ spread, 0) / self.episodes

    def student_margin(self, weights: np.ndarray) -> np.ndarray:
        return -special.ndtri(self.judge.error_each) * np.sqrt(self._test_variance(weights))

    def margin(self, weights: np.ndarray) -> np.ndarray:
        """How far above the mixture's mean scores the test's bounds would lie."""
        used, bounds = np.flatnonzero(weights), []
        for j, k in enumerate(self._columns.tolist()):
            values = np.concatenate([self._summaries[i][j][0] for i in used])
            shares = np.concatenate([self._summaries[i][j][1] * weights[i] for i in used])
            worst = max(self.worst[used, j].max(), values.max())
            bounds.append(self.judge.bound(k, values, shares, max(2, self.episodes), worst))
        return np.maximum(bounds - weights @ self.means, self.student_margin(weights))

    def shortfall(self, weights: np.ndarray, margin: np.ndarray | float, luck: float) -> np.ndarray:
        """By how much each bound would miss, in `units`, were the test `luck` standard errors worse than foreseen."""
        unsure = np.sqrt(
            self._test_variance(weights) + np.square(weights) @ np.square(self.errors) + self._unseen
        )
        expected = weights @ (self.means + min(luck, 1) * self._doubts)
        return (expected + margin + luck * unsure - self.ceilings) / self.units

    def shortfall_slopes(self, weights: np.ndarray, luck: float, bounded: bool) -> np.ndarray:
        """Of `shortfall` in each weight (M, K), where its margin is Student's or none."""
        variance, tiny = self._test_variance(weights), np.square(1e-9 * self.units)
        each = (self.variances + np.square(self.means - weights @ self.means)) / self.episodes
        margin = -special.ndtri(self.judge.error_each) * each / np.sqrt(variance + tiny) / 2
        own = weights[:, None] * np.square(self.errors)
        unsure = (each / 2 + own) / np.sqrt(variance + weights @ own + self._unseen + tiny)
        return (self.means + min(luck, 1) * self._doubts + bounded * margin + luck * unsure) / self.units

    def guess(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Returns and mean scores that the members may truly have."""
        return rng.normal(self.returns, self.return_errors), rng.normal(self.means, self.errors)
