"""Where the duals aim: a little under each limit, and further while the output policy is over that."""

import numpy as np

from safe_acrobot.agents.limits import Limits
from safe_acrobot.agents.settings import DualSettings

STANDARD_ERRORS = 2  # some members are then within the limit, and `certify` makes up the rest
TEST_EPISODES = 1000  # the default size of the test that it must then pass
WIDEST = 0.1  # in units of an excess: neither the margin nor the debt takes more of a limit
STEADY_EPISODES = 16  # the excess that the duals see is smoothed over about this many episodes,
STEADY_SHARE = 0.05  # or over this share of a run that has few


def margin(
    settings: DualSettings, limits: Limits, unit: np.ndarray, variance: np.ndarray, behind_output: float
) -> np.ndarray:
    """`variance` is that of an episode's scores, and `behind_output` counts the output policy's episodes."""
    if settings.margin == "auto":
        error = np.sqrt(variance * (1 / behind_output + 1 / TEST_EPISODES))
        room = np.minimum(STANDARD_ERRORS * error, WIDEST * unit)
    else:
        room = settings.margin * unit
    # An aim that no score can reach would raise its multiplier for ever.
    return np.where(limits.risky, np.minimum(room, limits.ceilings / 2), room * (limits.ceilings != 0))


def debt(output_excess: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """While the output so far is over the aim, new members must come in under it to make up."""
    return np.clip(output_excess, 0, WIDEST * unit)


def smoothed(before: np.ndarray, excess: np.ndarray, episodes: int, pace: float) -> np.ndarray:
    """The running excess, after a round of this many episodes and this share of the run."""
    return before + min(1.0, max(episodes / STEADY_EPISODES, pace / STEADY_SHARE)) * (excess - before)
