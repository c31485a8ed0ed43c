"""Whether observations show the time, in which case a time limit is an episode's true end."""

import numpy as np

from safe_acrobot.agents.storage.attributes import StoredAttributes

FEWEST_TIMEOUTS = 3  # any reading may happen to be at its extreme in one or two


class Clock(StoredAttributes):
    """A reading is a clock if, at every time limit so far, it was beyond all its values where an action was taken.

    No step from such an observation is ever seen, so a critic's value of it would be a guess that nothing corrects.
    """

    def __init__(self, size: int) -> None:
        self._highest = np.full((2, size), -np.inf, np.float32)  # of each reading, and of its negative
        self._is_clock = np.ones((2, size), bool)
        self._timeouts = 0

    def note(self, acted_on: np.ndarray, timed_out: np.ndarray) -> bool:
        """Take in flat observations of both kinds, one in each row. Returns whether they have a clock."""
        if len(acted_on):
            self._highest = np.maximum(self._highest, [acted_on.max(0), -acted_on.min(0)])
        for observation in timed_out:
            self._is_clock &= np.array([observation, -observation]) > self._highest
            self._timeouts += 1
        return self._timeouts >= FEWEST_TIMEOUTS and bool(self._is_clock.any())
