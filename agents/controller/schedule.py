"""When a round ends, and the parameters η, α and q of the multipliers' update."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.duals import Parameters, paper_weight
from safe_acrobot.agents.settings import DualSettings

PAPER_STEP_SIZES = {"arcpo": 0.0003, "pdo": 0.0005, "pid": 0.0005}
ROUNDS = 200  # a short run still gets this many updates of the multipliers, if its episodes allow
ROUND_STEPS = 2000  # a long run gets more, since a round need be no longer than this
ROUND_EPISODES = 4  # one episode is a noisy measure,
FEWEST_ROUNDS = 50  # but a run with fewer rounds than this would hardly move its multipliers
SMALL_MULTIPLIER = 0.02  # of its natural scale: below this a multiplier moves by addition, above it by ratio
LARGE_MULTIPLIER = 0.5  # of its break-even value: above this it moves by addition again
STEP_GAIN = 2.0  # η is this times the root of `round_fraction`, as for a subgradient method
STEP_RANGE = 0.045, 0.75  # a smaller η never reaches the right multiplier, and a larger one oscillates
OUTPUT_FRACTION = 0.1  # the output policy draws mostly on this last fraction of the run
WEIGHT_RANGE = 0.01, 0.5  # of α, so that it spans at most about 100 rounds, and at least 2
LEAST_SEARCH_WEIGHT = 0.5  # with a smaller q, the penalty lags the multipliers and costs return
PROPORTIONAL_GAIN = 3  # it lets a multiplier fall before the policy gives up
AVERAGING_RATE = 0.1  # moving averages follow about the last ten rounds


def forgetting(rounds: int) -> float:
    """The rate of a moving average: a plain mean at first, and then an exponential one."""
    return max(AVERAGING_RATE, 1 / rounds)


def break_even_multiplier(scale: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """The multiplier at which the penalty on the present policy's cost cancels its return.

    Beyond it, the quickest way to improve is to give up the task, and a policy that has done so learns little.

    :param scale: `Scales.natural_multiplier`, which is that multiplier for a policy on its limit.
    :param violation: How far the policy is over its limit, as a fraction of it.
    """
    return np.maximum(1, scale / (1 + np.maximum(violation, 0)))


@dataclass
class Schedule:
    """Works out the keywords that are "auto".

    :param settings: The user's keywords.
    :param round_fraction: The fraction of the run that one round takes, as a moving average.
    :param action_dim: The number of continuous actions. With more, a cost responds more steeply to its multiplier.
    :param step_fraction: The fraction of their full size that the policy's steps have. The multipliers' steps
        shrink with them, or they would wind up while the policy is slow to respond.
    """

    settings: DualSettings
    round_fraction: float = 0.0
    action_dim: int = 0
    step_fraction: float = 1.0

    def round_is_over(self, steps: int, episodes: int, total_steps: int) -> bool:
        """Whether a round that has had these steps and finished episodes is long enough."""
        min_steps = self.settings.round_steps
        if min_steps == "auto":
            min_steps = min(total_steps // ROUNDS, ROUND_STEPS)
        min_episodes = self.settings.round_episodes
        if min_episodes == "auto":
            min_episodes = 1 if steps * FEWEST_ROUNDS >= total_steps else ROUND_EPISODES
        return steps >= min_steps and episodes >= min_episodes

    def note_round(self, t: int, fraction_of_run: float) -> None:
        self.round_fraction += forgetting(t) * (fraction_of_run - self.round_fraction)

    def average_weight(self, t: int) -> float:
        """α in round t."""
        settings = self.settings
        if settings.average_weight != "auto":
            return settings.average_weight
        if settings.is_paper_schedule:
            return paper_weight(t, settings.paper_scale, settings.paper_horizon)
        steady_weight = float(np.clip(1 / OUTPUT_FRACTION * self.round_fraction, *WEIGHT_RANGE))
        return max(paper_weight(t, horizon=t + 1), steady_weight)

    def parameters(self, t: int, dual: np.ndarray, scale: np.ndarray, break_even: np.ndarray) -> Parameters:
        """The parameters of round t.

        :param t: The round, counted from 1.
        :param dual: The multipliers, in their own unit.
        :param scale: `Scales.natural_multiplier`. It sets how fast a multiplier leaves 0.
        :param break_even: See `break_even_multiplier`. A multiplier slows down as it comes near this, and `lead`
            cannot take it beyond.
        """
        settings = self.settings
        accelerated = settings.dual == "arcpo"
        alpha = self.average_weight(t) if accelerated else 1.0
        gain: float | np.ndarray = 1.0
        bound: float | np.ndarray = settings.multiplier_bound
        lead = max(1, PROPORTIONAL_GAIN / max(1, self.action_dim))
        if settings.is_paper_schedule:
            step_size = PAPER_STEP_SIZES[settings.dual]
            search_weight = alpha
            lead = lead if settings.dual == "pid" else 0.0
        else:
            gain = SMALL_MULTIPLIER * scale + np.minimum(dual, LARGE_MULTIPLIER * break_even)
            step_size = float(np.clip(STEP_GAIN * np.sqrt(self.round_fraction), *STEP_RANGE))
            step_size *= self.step_fraction
            search_weight = max(alpha, LEAST_SEARCH_WEIGHT)
        if settings.step_size != "auto":
            step_size = settings.step_size
        if settings.search_weight != "auto" and accelerated:
            search_weight = settings.search_weight
        if settings.lead != "auto":
            lead = settings.lead
        if not settings.is_paper_schedule:
            bound = np.minimum(bound, np.maximum(break_even, dual + gain * step_size))
        return Parameters(
            step_size=gain * step_size,
            average_weight=alpha,
            search_weight=search_weight,
            regularization=settings.regularization if accelerated else 0.0,
            bound=bound,
            lead=0.0 if settings.dual == "pdo" else gain * lead,
        )
