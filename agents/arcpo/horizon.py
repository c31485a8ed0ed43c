"""How far `ARCPO` looks ahead, and how many steps it takes for an update, unless it is told."""

import numpy as np

from safe_acrobot.agents.settings import LearnerSettings

HORIZON_RANGE = 100, 1000  # of 1 / (1 - γ), which is otherwise an episode's length
LONG_EPISODE = 300  # steps: a shorter one is learnt sooner with the shortest horizon
UPDATES = 150  # of the policy in a short run
LONG_UPDATES = 750  # and in a long one,
BATCHES = 256, 4096, 16_000  # the smallest, the largest of a short run, and the largest
SHORTEST_ROLLOUT = 16  # steps of each env, so that advantages can look ahead


def discounts(settings: LearnerSettings, fixed_length: float) -> tuple[float, float]:
    """γ and GAE's λ. They depend on the run's first episodes alone, so they do not change under a trained critic.

    :param settings: Numbers given there are kept.
    :param fixed_length: The length of those episodes if all had the same, and otherwise 0. Where episodes can
        end early the horizon stays short: a long one makes a fall so dear that standing still wins.
    """
    horizon = float(np.clip(fixed_length if fixed_length >= LONG_EPISODE else 0, *HORIZON_RANGE))
    gamma = 1 - 1 / horizon if settings.gamma == "auto" else settings.gamma
    # Advantages sum real rewards over the square root of the horizon, and take the critic's word for the rest.
    gae_lambda = 1 - 1 / horizon**0.5 if settings.gae_lambda == "auto" else settings.gae_lambda
    return gamma, gae_lambda


def rollout_steps(settings: LearnerSettings, total_steps: int, envs: int) -> int:
    if settings.n_steps != "auto":
        return settings.n_steps
    smallest, middling, largest = BATCHES
    batch = max(smallest, min(total_steps // UPDATES, middling), min(total_steps // LONG_UPDATES, largest))
    return max(SHORTEST_ROLLOUT, -(-batch // envs))
