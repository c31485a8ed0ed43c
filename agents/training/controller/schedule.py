"""When a round ends, and the parameters η, α and q of the multipliers' update."""

from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.duals import Parameters, paper_weight
from safe_acrobot.agents.settings import DualSettings

PAPER_STEP_SIZES = {"arcpo": 0.0003, "pdo": 0.0005, "pid": 0.0005}
ROUNDS = 200  # a round takes one part in this many of the run's steps,
ROUND_EPISODES = 4  # and up to this many parts, until it has this many episodes
ROUND_STEPS = 2000  # a long run has more rounds, since they need no more steps than this
# η and α are no smaller than for this many rounds, or a very long run would hardly move its multipliers.
MOST_ROUNDS = 2000
SMOOTHING_EPISODES = 16  # the violation that moves the multipliers is smoothed over about this many episodes
AVERAGING_RATE = 0.1  # moving averages follow about the last ten rounds
SMALL_MULTIPLIER = 0.02  # of its natural scale: below this a multiplier moves by addition, above it by ratio
LARGE_MULTIPLIER = 0.5  # of its break-even value: above this it moves by addition again
OUTPUT_FRACTION = 0.1  # the output policy draws mostly on this last fraction of the run
PROPORTIONAL_GAIN = 3  # it lets a multiplier fall before the policy gives up
REPLAY_PROPORTIONAL_GAIN = (
    0.5  # a new multiplier changes all of a replay buffer, and more would swing the policy
)
LARGEST_VIOLATION = 0.65  # of a limit: the multipliers move no faster for a larger one


def forgetting(rounds: int) -> float:
    """The rate of a moving average: a plain mean at first, and then an exponential one."""
    return max(AVERAGING_RATE, 1 / rounds)


def clip_violation(violation: np.ndarray) -> np.ndarray:
    return np.clip(violation, -LARGEST_VIOLATION, LARGEST_VIOLATION)


def break_even_multiplier(scale: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """The multiplier at which the penalty on the present policy's cost cancels its return.

    Beyond it, the quickest way to improve is to give up the task, and a policy that has done so learns little.

    :param scale: `Scales.natural_multiplier`, which is that multiplier for a policy on its limit.
    :param violation: How far the policy is over its limit, as a fraction of it.
    """
    return np.maximum(1, scale / (1 + np.maximum(violation, 0)))


class Schedule:
    """Works out the keywords that are "auto", in the problem's own units. Arrays have an entry for each limit."""

    is_scale_free = True
    takes_back_half = True  # see `AcceleratedDual.take_back_half`
    step_gain = 3.0  # η is this times the root of `round_fraction`, as for a subgradient method
    least_scale = 1.0  # of a multiplier, in its own unit

    def __init__(self, settings: DualSettings, n_costs: int) -> None:
        self.settings = settings
        self.round_fraction = 0.0  # of the run that one round takes, as a moving average
        self.action_dim = 0  # with more continuous actions, a cost responds more steeply to its multiplier
        self.has_replay_buffer = False
        # The fraction of their full size that the policy's steps have. The multipliers' steps shrink with them, or
        # they would wind up while the policy is slow to respond.
        self.step_fraction = 1.0
        # The steps of one episode in each env, if those are staggered, so that rounds are as long as in lockstep.
        self.lockstep_steps = 0
        self.scale = np.ones(n_costs)  # `Scales.natural_multiplier`. It sets how fast a multiplier leaves 0.
        # Of the targets: normalised, and smoothed over the latest episodes.
        self.violation = np.zeros(n_costs)
        self._carried = np.zeros(n_costs)  # what the clip cut off the latest violation

    def state_dict(self) -> dict[str, Any]:
        return {
            "pace": self.round_fraction,
            "multiplier_scale": self.scale,
            "violation": self.violation,
            "carried": self._carried,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.round_fraction = float(state["pace"])
        self.scale[:], self.violation[:] = state["multiplier_scale"], state["violation"]
        self._carried[:] = state["carried"]

    def round_is_over(self, steps: int, episodes: int, total_steps: int) -> bool:
        """Whether a round that has had these steps and finished episodes is long enough."""
        min_steps = self.settings.round_steps
        if min_steps == "auto":
            min_steps = max(min(total_steps // ROUNDS, ROUND_STEPS), self.lockstep_steps)
        min_episodes = self.settings.round_episodes
        if min_episodes == "auto":
            min_episodes = 1 if steps * ROUNDS >= total_steps * ROUND_EPISODES else ROUND_EPISODES
        return steps >= min_steps and episodes >= min_episodes

    def note_round(self, t: int, fraction_of_run: float) -> None:
        self.round_fraction += forgetting(t) * (max(fraction_of_run, 1 / MOST_ROUNDS) - self.round_fraction)

    def note_scales(self, scales: Any, slack_per_step: np.ndarray, progress: float) -> None:
        """Take the `Scales` at the end of a round. `progress` is the fraction of training that is done."""
        self.scale = scales.natural_multiplier(slack_per_step, self.least_scale)

    def excess(self, over_targets: np.ndarray, unit: np.ndarray, n_episodes: int) -> np.ndarray:
        """What moves the multipliers: a round's violation, normalised and clipped.

        It is smoothed first. Otherwise the clip would cut off most of a rare, large cost in a round of few episodes.
        A run with few episodes smooths over no more of its steps than a moving average of the shortest rounds would.
        """
        rate = min(1.0, max(n_episodes / SMOOTHING_EPISODES, self.round_fraction * ROUNDS * AVERAGING_RATE))
        self.violation += rate * (over_targets / unit - self.violation)
        return self._clipped()

    def _clipped(self) -> np.ndarray:
        """What is cut off counts in the next round. A rare cost is cut only from above, and would settle too high."""
        total = self.violation + self._carried
        self._carried = clip_violation(total - clip_violation(total))
        return clip_violation(total)

    def is_holding_back(self, dual: np.ndarray) -> np.ndarray:
        """Which multipliers it is keeping from rising for now."""
        return np.zeros(len(dual), bool)

    def _average_weight(self, t: int) -> float:
        return max(paper_weight(t, horizon=t + 1), min(self.round_fraction / OUTPUT_FRACTION, 1.0))

    def _search_weight(self, average_weight: float) -> float:
        """With a smaller q, the penalty lags the multipliers."""
        return 1.0

    def _step_size(self) -> Any:
        return min(self.step_gain * float(np.sqrt(self.round_fraction)), 1.0) * self.step_fraction

    def _lead(self) -> float:
        if self.has_replay_buffer:
            return REPLAY_PROPORTIONAL_GAIN
        return max(1, PROPORTIONAL_GAIN / max(1, self.action_dim))

    def _break_even(self) -> np.ndarray:
        return break_even_multiplier(self.scale, self.violation)

    def _gain_and_bound(self, dual: np.ndarray, step_size: Any) -> tuple[Any, Any]:
        """A multiplier slows down as it comes near its break-even value, and `lead` cannot take it beyond."""
        break_even = self._break_even()
        gain = SMALL_MULTIPLIER * self.scale + np.minimum(dual, LARGE_MULTIPLIER * break_even)
        return gain, np.maximum(break_even, dual + gain * step_size)

    def parameters(self, t: int, dual: np.ndarray) -> Parameters:
        """Those of round t, counted from 1, for these multipliers in their own unit."""
        settings = self.settings
        alpha = search_weight = 1.0
        if accelerated := settings.dual == "arcpo":
            alpha = _given_or(settings.average_weight, self._average_weight(t))
            search_weight = _given_or(settings.search_weight, self._search_weight(alpha))
        step_size = _given_or(settings.step_size, self._step_size())
        gain, bound = self._gain_and_bound(dual, step_size)
        return Parameters(
            step_size=gain * step_size,
            average_weight=alpha,
            search_weight=search_weight,
            regularization=settings.regularization if accelerated else 0.0,
            bound=np.minimum(settings.multiplier_bound, bound),
            lead=0.0 if settings.dual == "pdo" else gain * _given_or(settings.lead, self._lead()),
        )


def _given_or(setting: Any, automatic: Any) -> Any:
    return automatic if setting == "auto" else setting


class PaperSchedule(Schedule):
    """The published one, in the raw units of rewards and costs."""

    is_scale_free = False
    takes_back_half = False

    def excess(self, over_targets: np.ndarray, unit: np.ndarray, n_episodes: int) -> np.ndarray:
        return over_targets

    def _average_weight(self, t: int) -> float:
        return paper_weight(t, self.settings.paper_scale, self.settings.paper_horizon)

    def _search_weight(self, average_weight: float) -> float:
        return average_weight

    def _step_size(self) -> Any:
        return PAPER_STEP_SIZES[self.settings.dual]

    def _lead(self) -> float:
        return super()._lead() if self.settings.dual == "pid" else 0.0

    def _gain_and_bound(self, dual: np.ndarray, step_size: Any) -> tuple[Any, Any]:
        return 1.0, np.inf
