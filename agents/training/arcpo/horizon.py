"""How far `ARCPO` looks ahead, and how many steps it takes for an update, unless it is told."""

import numpy as np

from safe_acrobot.agents.settings import ARCPOSettings, LearnerSettings
from safe_acrobot.agents.training.arcpo.step_size import SMALLEST_FRACTION

HORIZON_RANGE = 100, 1000  # of 1 / (1 - γ), which is otherwise an episode's length
LONG_EPISODE = 300  # steps: a shorter one is learnt sooner with the shortest horizon
# For the noisiest gradient, and for a clear one, where the critic's bias matters more.
GAE_LAMBDAS = 0.75, 0.97
UPDATES = 150  # of the policy in a short run
LONG_UPDATES = 750  # and in a long one,
BATCHES = 256, 4096, 16_000  # the smallest, the largest of a short run, and the largest
SHORTEST_ROLLOUT = 16  # steps of each env, so that advantages can look ahead


def discounts(settings: ARCPOSettings, fixed_length: float | None, n_terms: int) -> np.ndarray:
    """γ of each term of the Lagrangian. It depends on the first episodes alone, so it does not change later.

    Only the reward gets a long horizon. Costs tend to be rare and large, and their sum over a whole episode is so
    noisy that the critic would learn little of what causes them.

    :param settings: A number given there is used for every term.
    :param fixed_length: The length of those episodes if all had the same, 0 if not, and None before any has ended.
    :param n_terms: The reward, and then the shaped costs and the entropy bonus.
    """
    if settings.gamma != "auto":
        return np.full(n_terms, settings.gamma)
    shortest, longest = HORIZON_RANGE
    if settings.is_paper_schedule:
        return np.full(n_terms, 1 - 1 / shortest)
    length = fixed_length or 0.0
    if fixed_length == 0:
        # Episodes that end early may grow long. With the shortest horizon their end costs so little that a policy
        # can settle on spending its whole limit in one burst, and then falling.
        length = LONG_EPISODE
    reward_horizon = min(length, longest) if length >= LONG_EPISODE else shortest
    return 1 - 1 / np.append(reward_horizon, np.full(n_terms - 1, shortest))


def gae_lambda(settings: LearnerSettings, step_fraction: float = 1.0) -> float:
    """λ of generalised advantage estimation. Under a noisy gradient it is lower, which trades variance for bias.

    :param settings: A number given there is used as it is.
    :param step_fraction: See `GradientSignal`.
    """
    if settings.gae_lambda != "auto":
        return settings.gae_lambda
    return float(np.interp(step_fraction, [SMALLEST_FRACTION, 1], GAE_LAMBDAS))


def rollout_steps(settings: LearnerSettings, total_steps: int, envs: int) -> int:
    if settings.n_steps != "auto":
        return settings.n_steps
    smallest, middling, largest = BATCHES
    batch = max(smallest, min(total_steps // UPDATES, middling), min(total_steps // LONG_UPDATES, largest))
    return max(SHORTEST_ROLLOUT, -(-batch // envs))
