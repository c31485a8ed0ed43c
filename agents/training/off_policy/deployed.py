"""Which episodes the deployed network plays in training, and whether the exploring ones can stand in for it."""

import numpy as np

from safe_acrobot.agents.storage.attributes import StoredAttributes

FRACTIONS = 0.1, 0.3  # of the episodes, at the start and at the end of a run,
ALONE_FACTOR = 2  # and this many times that while they alone move the multipliers
FIRST_ALONE = 0.5  # of the run: until then the policy changes too quickly for the difference to matter
COMPARED = 4, 12  # the fewest and the most deployed episodes that are compared with their neighbours
CLEAR_ERRORS = 2.5  # standard errors


class DeployedEpisodes(StoredAttributes):
    """Exploration may use up a limit that the deployed network leaves unused, or the reverse.

    Where that shows clearly, the deployed episodes alone move the multipliers. Elsewhere all do: a few episodes are a
    noisy measure, and they teach the critics less than exploring ones.
    """

    def __init__(self, n_costs: int) -> None:
        self._exploring = np.zeros((0, n_costs))  # the constraint values of those since the last deployed one
        self._differences = np.zeros((0, n_costs))  # of each deployed episode's from their mean
        self._differ = False

    def note(self, values: np.ndarray, deployed: np.ndarray) -> None:
        """Take in finished episodes' constraint values, shape (n_episodes, n_costs), and which were deployed."""
        self._exploring = np.concatenate([self._exploring, values[~deployed]])
        if not (deployed.any() and len(self._exploring)):
            return
        difference = values[deployed].mean(0) - self._exploring.mean(0)
        self._exploring = self._exploring[:0]
        differences = self._differences = np.vstack([self._differences, difference])[-COMPARED[1] :]
        if len(differences) >= COMPARED[0]:
            errors = differences.std(0, ddof=1) / np.sqrt(len(differences))
            self._differ = bool((np.abs(differences.mean(0)) > CLEAR_ERRORS * errors).any())

    def count_alone(self, progress: float) -> bool:
        return self._differ and progress >= FIRST_ALONE

    def fraction(self, progress: float) -> float:
        usual = float(np.interp(progress, [0, 1], FRACTIONS))
        return ALONE_FACTOR * usual if self.count_alone(progress) else usual
