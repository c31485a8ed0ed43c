"""When a round ends, and the parameters η, α and q that the duals get for it."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.duals import Parameters, paper_weight
from safe_acrobot.agents.settings import DualSettings

PAPER_STEP_SIZES = {"arcpo": 0.0003, "pdo": 0.0005, "pid": 0.0005}
ROUNDS = 200  # a short run still gets this many dual updates, if its episodes allow
ROUND_STEPS = 2000  # and a long one gets more, since rounds need be no longer than this
ROUND_EPISODES = 4  # one episode is a noisy measure,
FEWEST_ROUNDS = 50  # but on a slow simulator that is better than a multiplier that never moves
SMALL_MULTIPLIER = 0.02  # of its natural scale: below this a multiplier moves by addition, above it by ratio
STEP_GAIN = 1.3  # η is this times the root of a round's share of the run, as for a subgradient method
STEP_RANGE = 0.03, 0.5  # a smaller step never finds the multiplier's size, and a larger one swings
OUTPUT_SHARE = 0.1  # the output policy draws mostly on this last share of the run
WEIGHT_RANGE = 0.01, 0.5  # so it spans at most about 100 rounds, and at least 2
LEAST_SEARCH_WEIGHT = 0.5  # with less, the shaping lags the duals and costs return
LEAD = 3  # it lets a multiplier fall before the policy gives up. Shared among continuous actions, down to 1.
MEMORY = 0.1  # running means follow about the last ten rounds


def forgetting(rounds: int) -> float:
    """The rate of a running mean: a plain mean at first, and then one that forgets."""
    return max(MEMORY, 1 / rounds)


@dataclass
class Schedule:
    settings: DualSettings
    pace: float = 0.0  # a round's share of the run
    action_dim: int = (
        0  # continuous actions: the more there are, the more steeply a cost answers its multiplier
    )

    def round_is_over(self, steps: int, episodes: int, total_steps: int) -> bool:
        least, fewest = self.settings.round_steps, self.settings.round_episodes
        enough = steps >= (min(total_steps // ROUNDS, ROUND_STEPS) if least == "auto" else least)
        if fewest == "auto":
            fewest = 1 if steps * FEWEST_ROUNDS >= total_steps else ROUND_EPISODES
        return enough and episodes >= fewest

    def note_round(self, t: int, share_of_run: float) -> None:
        self.pace += forgetting(t) * (share_of_run - self.pace)

    def average_weight(self, t: int) -> float:
        """α."""
        s = self.settings
        if s.average_weight != "auto":
            return s.average_weight
        if s.schedule == "paper":
            return paper_weight(t, s.paper_scale, s.paper_horizon)
        return max(
            paper_weight(t, horizon=t + 1), float(np.clip(1 / OUTPUT_SHARE * self.pace, *WEIGHT_RANGE))
        )

    def parameters(self, t: int, dual: np.ndarray, scale: np.ndarray) -> Parameters:
        """Those of round t.

        :param t: The round, counted from 1.
        :param dual: The multipliers, in their own unit.
        :param scale: `Scales.natural_multiplier`. Below it a multiplier moves by ratio. Beyond it, it moves by
            addition and `lead` can at most double it, so it does not wind up while a policy is slow to answer.
        """
        settings = self.settings
        accelerated = settings.dual == "arcpo"
        alpha = self.average_weight(t) if accelerated else 1.0
        gain: float | np.ndarray = 1.0
        bound: float | np.ndarray = settings.multiplier_bound
        lead = max(1, LEAD / max(1, self.action_dim))
        if settings.schedule == "paper":
            step_size = PAPER_STEP_SIZES[settings.dual]
            search_weight = alpha
            lead = lead if settings.dual == "pid" else 0.0
        else:
            gain = SMALL_MULTIPLIER * scale + np.minimum(dual, scale)
            step_size = float(np.clip(STEP_GAIN * np.sqrt(self.pace), *STEP_RANGE))
            search_weight = max(alpha, LEAST_SEARCH_WEIGHT)
        if settings.step_size != "auto":
            step_size = settings.step_size
        if settings.search_weight != "auto" and accelerated:
            search_weight = settings.search_weight
        if settings.lead != "auto":
            lead = settings.lead
        if settings.schedule != "paper":
            bound = np.minimum(bound, np.maximum(2 * scale, dual + gain * step_size))
        return Parameters(
            step_size=gain * step_size,
            average_weight=alpha,
            search_weight=search_weight,
            regularization=settings.regularization if accelerated else 0.0,
            bound=bound,
            lead=0.0 if settings.dual == "pdo" else gain * lead,
        )
