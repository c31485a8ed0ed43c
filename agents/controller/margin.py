"""Where the duals aim: a little under each limit, and further while the output policy is over that."""

import numpy as np

from safe_acrobot.agents.settings import DualSettings

STANDARD_ERRORS = 3  # noise then seldom leaves the output policy over a limit
TEST_EPISODES = 1000  # the default size of the test that it must then pass
WIDEST = 0.1  # in units of an excess: neither the margin nor the debt takes more of a limit
STEADY_EPISODES = 16  # the excess that the duals see is smoothed over about this many episodes


def margin(
    settings: DualSettings, unit: np.ndarray, variance: np.ndarray, per_round: float, behind_output: float
) -> np.ndarray:
    """`variance` is that of an episode's costs; the last two arguments count episodes."""
    if settings.margin != "auto":
        return settings.margin * unit
    error = np.sqrt(variance * (1 / behind_output + 1 / TEST_EPISODES))
    # Feedback from the output passes on the noise of rounds that have few episodes.
    echo = settings.output_gain * max(0.0, 1 - per_round / STEADY_EPISODES) / 2
    return np.minimum(STANDARD_ERRORS * error, WIDEST * unit) * (1 + min(echo, 1.0))


def debt(output_excess: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """While the output so far is over the aim, new members must come in under it to make up."""
    return np.clip(output_excess, 0, WIDEST * unit)


def smoothed(before: np.ndarray, excess: np.ndarray, episodes: int) -> np.ndarray:
    """The running excess, after a round of this many episodes."""
    return before + min(1.0, episodes / STEADY_EPISODES) * (excess - before)
