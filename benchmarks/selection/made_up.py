"""Selection where it is hardest: among made-up members, of which few are safe and whose costs have long tails."""

import itertools

import numpy as np
import torch
from robots.results import LIMIT

from safe_acrobot.agents.policy.snapshots.member import Member
from selection import replay, variants

MEMBERS = 34
RECORDED_EPISODES = 5000
TEST_EPISODES = 200
SEEDS = range(601, 606)
# For each case: the members' mean costs, under a limit of 25, and the shape of the gamma distribution of costs.
CASES = {
    "two safe members": (np.array([5, 18, *[32] * (MEMBERS - 2)]), 1.0),
    "scattered costs": (np.linspace(15, 45, MEMBERS), 1.0),
    "heavy tails": (np.array([1, 8, 15, *[28] * (MEMBERS - 3)]), 0.45),
}


def measure(case: str, seed: int) -> None:
    """A member's return grows with its cost, and some members are worse than others at the same cost."""
    rng = np.random.default_rng(seed)
    mean_costs, shape = CASES[case]
    mean_returns = np.sqrt(mean_costs / LIMIT) * rng.uniform(0.6, 1, MEMBERS)
    size = MEMBERS, RECORDED_EPISODES
    returns = rng.normal(mean_returns[:, None], 0.2, size)
    costs = rng.gamma(shape, mean_costs[:, None] / shape, size)
    members = [Member(round=index) for index in range(MEMBERS)]
    key = {"family": "made up", "task": case, "seed": seed}
    replay.compare(members, np.full(MEMBERS, 1 / MEMBERS), np.stack([returns, costs], -1), TEST_EPISODES, key)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for job in itertools.product(CASES, SEEDS):
        measure(*job)
    print(variants.summary())
