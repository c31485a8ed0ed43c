"""Word during training that a limit is not being approached, or that the return has collapsed."""

from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.storage.attributes import StoredAttributes
from safe_acrobot.agents.training.controller import alerts

PARTS = 20  # of a run, in each of which the episodes are summed
WINDOW = 4  # parts, over which a mean is taken
CLEAR_ERRORS = 3  # standard errors
LOST_GAIN = 0.75  # of what training had added to the first episodes' return
LONGEST_WAIT = 0.7  # of the run: until then, a multiplier that is held back excuses its limit
FIRST_EPISODES = 4


class Watch(StoredAttributes):
    """Each warning is given once in a run."""

    def __init__(self, n_costs: int) -> None:
        # For each part, the sums of the powers 0, 1 and 2 of the episodes' returns and constraint values.
        self._sums = np.zeros((PARTS, 3, 1 + n_costs))
        self._part = 0
        self._first_returns = np.zeros(0)
        self._warned = np.zeros(1 + n_costs, bool)

    def note_returns(self, returns: np.ndarray) -> None:
        """Of any episodes of training, so that the first are those of the untrained policy."""
        if len(self._first_returns) < FIRST_EPISODES:
            self._first_returns = np.append(self._first_returns, returns)

    def _mean(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the window before this part, and its standard error. They are NaN if it has too few episodes."""
        count, total, squares = self._sums[end - WINDOW : end].sum(0)
        count = np.where(count > 2, count, np.nan)
        return total / count, np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0) / (count - 1))

    def add_round(
        self,
        table: np.ndarray,
        steps: int,
        total_steps: int,
        names: Sequence[str],
        limits: Limits,
        is_waiting: np.ndarray,
    ) -> None:
        """`table` has a row for each episode, with its return and its constraint values.

        `is_waiting` says which multipliers the schedule is holding back.
        """
        part = min(PARTS * steps // total_steps, PARTS - 1)
        if part < self._part:  # another call of `learn`
            self._sums[:] = 0
        self._sums[part] += [(table**power).sum(0) for power in range(3)]
        is_new, self._part = part > self._part, part
        if is_new and part >= 2 * WINDOW:
            self._check_limits(steps, names, limits, is_waiting)
            self._check_return(steps, limits)

    def _check_limits(self, steps: int, names: Sequence[str], limits: Limits, is_waiting: np.ndarray) -> None:
        (now, error), (before, _) = self._mean(self._part), self._mean(self._part - WINDOW)
        at_the_end = now + np.minimum(now - before, 0) * ((PARTS - self._part) / WINDOW + 0.5)
        is_stalled = (at_the_end - CLEAR_ERRORS * error)[1:] > limits.constraint_limits
        is_stalled &= before[1:] > limits.constraint_limits
        for k in np.flatnonzero(
            is_stalled & ~(is_waiting & (self._part < PARTS * LONGEST_WAIT)) & ~self._warned[1:]
        ).tolist():
            self._warned[1 + k] = True
            alerts.warn_of_stalled_limit(steps, names[k], now[1 + k], limits, k)

    def _check_return(self, steps: int, limits: Limits) -> None:
        means, errors = np.array([self._mean(end) for end in range(WINDOW, self._part + 1)]).swapaxes(0, 1)
        best = int(np.nan_to_num(means[:, 0], nan=-np.inf).argmax())
        lost = means[best, 0] - means[-1, 0]
        is_clear = lost > CLEAR_ERRORS * np.hypot(errors[best, 0], errors[-1, 0])
        gained = means[best, 0] - self._first_returns.mean()
        if is_clear and lost > LOST_GAIN * gained > 0 and not self._warned[0]:
            self._warned[0] = True
            is_within = bool((means[-1, 1:] <= limits.constraint_limits).all())
            alerts.warn_of_collapse(steps, means[best, 0], means[-1, 0], is_within)
