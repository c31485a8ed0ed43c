"""Which episodes a test starts, which of them count, and when it stops."""

import math
from collections.abc import Callable

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.report.bounds import ConfidenceBounds, last_look, log_payouts, log_wealth
from safe_acrobot.agents.report.evidence import Evidence
from safe_acrobot.agents.report.report import is_within

FEWEST_EPISODES = 30  # a test that cannot pass still plays this many, for its estimates
HOPELESS_ERRORS = 4  # an estimate this many standard errors past its limit will not come back
IDLE = -1


class Plan:
    """Episodes are known by their places, which count from 0."""

    is_over = False
    count = 0  # once it is over, the episodes before this place are those of the test

    def deal(self, envs: np.ndarray, steps_left: float) -> tuple[np.ndarray, np.ndarray]:
        """The place, or `IDLE`, and the member of the next episode in each of `envs`. Each env has `steps_left`."""
        raise NotImplementedError

    def note(self, places: np.ndarray, episodes: Episodes, steps_left: float) -> None:
        """These episodes have ended."""
        raise NotImplementedError


class FixedPlan(Plan):
    """An episode for each entry of `members`, dealt beforehand: taking the first to end would favour short ones."""

    def __init__(self, members: np.ndarray, n_envs: int, rng: np.random.Generator) -> None:
        self.count = len(members)
        self._members = members
        self._next = rng.permutation(n_envs)
        self._remaining = len(members)

    def deal(self, envs: np.ndarray, steps_left: float) -> tuple[np.ndarray, np.ndarray]:
        places = self._next[envs]
        self._next[envs] += len(self._next)
        return np.where(places < self.count, places, IDLE), self._members[np.minimum(places, self.count - 1)]

    def note(self, places: np.ndarray, episodes: Episodes, steps_left: float) -> None:
        self._remaining -= len(places)
        self.is_over = not self._remaining


class SequentialPlan(Plan):
    """Episodes count in the order in which they started, up to the first that has not ended.

    Each draws its own member, so any first part is a fair sample. An episode is started only if the longest so far
    would fit in the budget, so that the end of the budget seldom cuts one short.

    :param probabilities: Of the members.
    :param rng: Draws them.
    :param judge: From the lowest and the highest statistics so far to the bounds, and the worst on record.
    :param sizes: The fewest and the most episodes of this call.
    :param longest: The longest episode on record, or 0.
    :param earlier: The evidence that this test extends.
    """

    def __init__(
        self,
        probabilities: np.ndarray,
        rng: np.random.Generator,
        judge: Callable[[np.ndarray, np.ndarray], tuple[ConfidenceBounds, np.ndarray]],
        sizes: tuple[int, int],
        longest: float,
        earlier: Evidence | None,
    ) -> None:
        self._probabilities = probabilities
        self._rng = rng
        self._judge = judge
        self._fewest, self._most = sizes
        self._earlier = earlier
        self._cut = earlier.cut if earlier else 0
        self._longest = max(longest, earlier.episodes.lengths.max()) if earlier else longest
        self._shortest = np.inf
        self._started = 0
        self._n_envs = 0
        self._is_closed = False
        self._has_passed = False
        self._waiting: dict[int, np.ndarray] = {}  # the statistics of episodes that ended out of turn
        self._statistics = [earlier.episodes.costs] if earlier else []  # of those that count
        self._extremes = [earlier.episodes.costs] if earlier else []  # the lowest and highest of any
        self._wealth: _Wealth | None = None
        self._look = 0
        self._passed_look = False

    @property
    def was_cut(self) -> bool:
        """Whether the test stopped in the middle of an episode that would have counted."""
        return not self._has_passed and self.count < self._started

    def deal(self, envs: np.ndarray, steps_left: float) -> tuple[np.ndarray, np.ndarray]:
        self._n_envs = max(self._n_envs, len(envs))
        self._is_closed |= steps_left < self._longest and bool(self._started or self._earlier)
        admitted = 0 if self._is_closed else min(len(envs), self._most - self._started)
        places = np.where(np.arange(len(envs)) < admitted, self._started + np.arange(len(envs)), IDLE)
        self._started += admitted
        self.is_over |= self.count == self._started
        return places, self._rng.choice(len(self._probabilities), len(envs), p=self._probabilities)

    def note(self, places: np.ndarray, episodes: Episodes, steps_left: float) -> None:
        self._longest = max(self._longest, episodes.lengths.max())
        self._shortest = min(self._shortest, episodes.lengths.min())
        seen = np.concatenate([*self._extremes, episodes.costs])
        self._extremes = [np.array([seen.min(0), seen.max(0)])]
        self._waiting |= dict(zip(places.tolist(), episodes.costs, strict=True))
        new: list[np.ndarray] = []
        while self.count + len(new) in self._waiting:
            new.append(self._waiting.pop(self.count + len(new)))
        if not new:
            return
        bounds, worst = self._judge(*self._extremes[0])
        if self._wealth is None or not np.array_equal(self._wealth.bounds.max_values, bounds.max_values):
            self._wealth = _Wealth(bounds, self._cut)
            for part in self._statistics:
                self._wealth.add(part)
        self._statistics.append(np.array(new))
        before = self._wealth.count
        passes = self._wealth.add(self._statistics[-1]) & (
            self.count + 1 + np.arange(len(new)) >= self._fewest
        )
        has_seen = bounds.is_seen.any()
        for index in np.flatnonzero(passes).tolist():
            if not has_seen or self._passes_seen(bounds, worst, before + index + 1):
                self.count += index + 1
                self._has_passed = True
                self.is_over = True
                return
        self.count += len(new)
        more = min(
            self._most - self.count, self._started - self.count + steps_left / self._shortest * self._n_envs
        )
        if self._wealth.count >= FEWEST_EPISODES and self._wealth.is_hopeless(
            worst, np.inf if self._earlier else more
        ):
            self._is_closed = True

    def _passes_seen(self, bounds: ConfidenceBounds, worst: np.ndarray, count: int) -> bool:
        """Whether the first `count` episodes meet the limits with seen ceilings, as they did at the last look."""

        def are_met(size: int) -> bool:
            values = bounds.constraint_values(np.concatenate(self._statistics)[:size])
            return all(
                is_within(bounds, k, values[:, k], worst[k], self._cut)
                for k in np.flatnonzero(bounds.is_seen).tolist()
            )

        if last_look(count) > self._look:
            self._look = last_look(count)
            self._passed_look = True
        self._passed_look = self._passed_look and are_met(self._look) and are_met(count)
        return self._passed_look


class _Wealth:
    """The running state of the betting bound at each limit whose ceiling is known, and every limit's moments."""

    def __init__(self, bounds: ConfidenceBounds, cut: int) -> None:
        self.bounds = bounds
        self.count = 0
        self._limits = bounds.limits.constraint_limits
        self._goal = -math.log(bounds.error_each)
        self._ceilings = {k: bounds.ceiling(k, 0, 0) for k in np.flatnonzero(bounds.proven).tolist()}
        self._ceilings = {k: ceiling for k, ceiling in self._ceilings.items() if ceiling > self._limits[k]}
        self._payouts = {k: cut * self._payout(k, ceiling) for k, ceiling in self._ceilings.items()}
        self._sums = np.zeros((2, len(self._limits)))
        # No episode is taken to be better than the best so far, or 0.
        self._lowest = np.zeros(len(self._limits))

    def _payout(self, k: int, value: float) -> np.ndarray:
        return log_payouts(np.array([value]), self._limits[k], self._ceilings[k])[0]

    def add(self, statistics: np.ndarray) -> np.ndarray:
        """Take in episodes. Returns, for each, whether all those limits are met once it has been counted."""
        values = self.bounds.constraint_values(statistics)
        self.count += len(values)
        self._sums += [values.sum(0), np.square(values).sum(0)]
        self._lowest = np.minimum(self._lowest, values.min(0))
        passes = np.ones(len(values), bool)
        for k, ceiling in self._ceilings.items():
            payouts = self._payouts[k] + log_payouts(values[:, k], self._limits[k], ceiling).cumsum(0)
            self._payouts[k] = payouts[-1]
            passes &= log_wealth(payouts) > self._goal + 1e-9
        return passes

    def is_hopeless(self, worst: np.ndarray, more: float) -> bool:
        """Whether a limit is plainly broken, or could not be met even if `more` episodes were all as good as can be."""
        means, squares = self._sums / self.count
        errors = np.sqrt(np.maximum(squares - means**2, 0) / self.count)
        is_broken = means - HOPELESS_ERRORS * errors > self._limits + 1e-9 * np.abs(means)
        is_broken |= self.bounds.is_seen & (self._limits == 0) & (self._lowest == 0) & (worst > 0)
        if is_broken.any() or np.isinf(more):
            return bool(is_broken.any())
        if self.bounds.is_seen.any() and not last_look(int(self.count + more)):
            return True
        return any(
            log_wealth(payouts + more * self._payout(k, self._lowest[k])) < self._goal
            for k, payouts in self._payouts.items()
        )
