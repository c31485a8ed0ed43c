"""Where the duals aim: a little under each limit, and further while the output policy is over that."""

import numpy as np

from safe_acrobot.agents.limits import Limits
from safe_acrobot.agents.settings import DualSettings

STANDARD_ERRORS = 2  # some members are then within the limit, and `certify` makes up the rest
TEST_EPISODES = 1000  # the default size of the test that it must then pass
WIDEST = 0.1  # in units of an excess: neither the margin nor the debt takes more of a limit
RETREAT_ERRORS, FURTHEST = 4, 0.15  # a test needs about six errors of room in all; and the most, as an excess
RETREAT_GAIN, LONGEST = 3.5, 0.25  # its share of the run: the duals' steps go as the root of a round's share
PEAK_ROOM = 0.4  # as an excess: enough to reach the next level of a peak
PEAK_RELEASE = 0.3, 0.4  # between these shares of the run, it is given back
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
    return _in_reach(room, limits, 1 / 2)


def retreat(
    settings: DualSettings,
    limits: Limits,
    unit: np.ndarray,
    variance: np.ndarray,
    progress: float,
    pace: float,
) -> np.ndarray:
    """More room for a while, so that `certify` has good members that are well within all the limits at once.

    That is at the end of the run, when members are best. For a peak it is at the start: a policy settles right
    on such a limit, where only its slips show, and is then too cold to leave.
    """
    if settings.margin != "auto":
        return 0 * unit
    span = min(RETREAT_GAIN * np.sqrt(pace), LONGEST)
    late = np.minimum(RETREAT_ERRORS * np.sqrt(variance / TEST_EPISODES), FURTHEST * unit)
    late *= np.interp(progress, (1 - span, 1 - 2 * span / 3), (0, 1))
    early = PEAK_ROOM * unit * np.interp(progress, PEAK_RELEASE, (1, 0))
    return _in_reach(np.maximum(late, early * (limits.peaks & ~limits.risky)), limits, 1 / 4)


def _in_reach(room: np.ndarray, limits: Limits, of_a_risk: float) -> np.ndarray:
    """An aim that no score can reach would raise its multiplier for ever."""
    return np.where(
        limits.risky, np.minimum(room, of_a_risk * limits.ceilings), room * (limits.ceilings != 0)
    )


def debt(output_excess: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """While the output so far is over the aim, new members must come in under it to make up."""
    return np.clip(output_excess, 0, WIDEST * unit)


def smoothed(before: np.ndarray, excess: np.ndarray, episodes: int, pace: float) -> np.ndarray:
    """The running excess, after a round of this many episodes and this share of the run."""
    return before + min(1.0, max(episodes / STEADY_EPISODES, pace / STEADY_SHARE)) * (excess - before)
