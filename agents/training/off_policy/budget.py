"""How the off-policy agent spends its budget of steps, unless it is told. Nothing here depends on the clock."""

from dataclasses import dataclass

import numpy as np

from safe_acrobot.agents.settings import SoftActorCriticSettings

ROLLOUT = 16  # steps between two series of updates, summed over the envs
WARMUP_FRACTION = 0.05
LONGEST_WARMUP = 2000
UPDATES = 200_000  # in a run,
UPDATES_PER_STEP = 0.5, 4.0  # if that is within this range
SHORTEST_RETURN, USUAL_RETURN, LONGEST_RETURN = 2, 3, 5  # steps of an n-step return,
RETURN_DIMENSIONS = 16  # whose actions have about this many dimensions in all, at most
HORIZON_FRACTIONS = 0.1, 0.5  # 1 / (1 - γ) is this much of an episode, and this much where some end early,
HORIZONS = 20, 100  # within this range,
RETURNS_IN_HORIZON = 40  # or for an early end up to this many n-step returns
EARLY_RATE = 0.01  # of the moving average of whether episodes do
EARLY_FRACTION = 0.1  # of the episodes counts as some


def rollout_steps(n_envs: int) -> int:
    return max(1, ROLLOUT // n_envs)


def learning_starts(settings: SoftActorCriticSettings, total_steps: int) -> float:
    if settings.learning_starts != "auto":
        return settings.learning_starts
    return min(WARMUP_FRACTION * total_steps, LONGEST_WARMUP)


def updates_per_step(settings: SoftActorCriticSettings, total_steps: int) -> float:
    if settings.updates_per_step != "auto":
        return settings.updates_per_step
    least, most = UPDATES_PER_STEP
    return min(max(UPDATES / total_steps, least), most)


def _longest_return(action_size: int) -> int:
    return min(max(round(RETURN_DIMENSIONS / max(action_size, 1)), SHORTEST_RETURN), LONGEST_RETURN)


def return_steps(settings: SoftActorCriticSettings, action_size: int, gamma: float) -> int:
    """Of the n-step returns, which are biased where the stored steps stray from the actor's.

    That comes sooner the more dimensions an action has. For discrete ones, where `action_size` is 0, it comes at once.
    So more steps pay only over a long horizon.
    """
    if settings.n_steps != "auto":
        return settings.n_steps
    for_horizon = max(round(1 / (1 - gamma) / RETURNS_IN_HORIZON), USUAL_RETURN if action_size else 1)
    return min(for_horizon, _longest_return(action_size))


@dataclass
class Horizon:
    """What the episodes so far say of how far the critics must look ahead."""

    longest: int = 0
    has_timed_out: bool = False
    ended_early: float = 0.0  # a moving average of whether an episode was shorter than the longest

    def note(self, length: int, timed_out: bool) -> None:
        self.longest = max(self.longest, length)
        self.has_timed_out |= timed_out
        self.ended_early += EARLY_RATE * ((length < self.longest) - self.ended_early)

    def gamma(self, settings: SoftActorCriticSettings, action_size: int) -> float:
        """The discount of the reward and of the costs.

        A short horizon has less noise. But where episodes end early, at a goal or in a fall, that end must be in
        sight, and without a time limit they may yet grow.
        """
        if settings.gamma != "auto":
            return settings.gamma
        ends_early = self.ended_early > EARLY_FRACTION or not self.longest
        steps = (
            HORIZON_FRACTIONS[ends_early] * self.longest if self.has_timed_out or not ends_early else np.inf
        )
        longest = max(HORIZONS[1], ends_early * RETURNS_IN_HORIZON * _longest_return(action_size))
        return 1 - 1 / min(max(steps, HORIZONS[0]), longest)
