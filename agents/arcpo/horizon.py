"""How far `ARCPO` looks ahead, and how many steps it takes for an update, unless it is told."""

import numpy as np

from safe_acrobot.agents.settings import LearnerSettings

HORIZON_RANGE = 100, 1000  # of 1 / (1 - γ), which is otherwise an episode's length
LONG_EPISODE = 300  # steps: a shorter one is learnt sooner with the shortest horizon
TRACE_SHARE, TRACE_RANGE = 0.0125, (5, 12.5)  # of 1 / (1 - λ): past it the critic's guess beats noisy rewards
UPDATES = 150  # of the policy in a short run
LONG_UPDATES = 750  # and in a long one,
BATCHES = 256, 4096, 16_000  # the smallest, the largest of a short run, and the largest
SHORTEST_ROLLOUT = 16  # steps of each env, so that advantages can look ahead


def discounts(settings: LearnerSettings, length: float, terminates: bool) -> tuple[float, float]:
    """γ and GAE's λ, for episodes of this length.

    Where an episode can terminate the horizon stays short: a long one makes a fall so dear that standing still wins.
    """
    gamma, trace = settings.gamma, settings.gae_lambda
    ahead = 0 if terminates or length < LONG_EPISODE else length
    return (
        1 - 1 / float(np.clip(ahead, *HORIZON_RANGE)) if gamma == "auto" else gamma,
        1 - 1 / float(np.clip(TRACE_SHARE * length, *TRACE_RANGE)) if trace == "auto" else trace,
    )


def rollout_steps(settings: LearnerSettings, total_steps: int, envs: int) -> int:
    if settings.n_steps != "auto":
        return settings.n_steps
    smallest, middling, largest = BATCHES
    batch = max(smallest, min(total_steps // UPDATES, middling), min(total_steps // LONG_UPDATES, largest))
    return max(SHORTEST_ROLLOUT, -(-batch // envs))
