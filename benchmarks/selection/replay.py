"""Running `certify` on a record of each member's episodes, which takes a fraction of a second."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from constant_members import member_of, spec_of
from gymnasium import spaces
from robots.results import LIMIT
from suite.batch_env import BatchEnv
from suite.summary import Row

from safe_acrobot.agents import OutputPolicy, certify
from safe_acrobot.agents.constraints.limits import checked_limits
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.policy.snapshots.member import Member
from selection import variants

TESTS = 20  # of each policy, with each variant
ENVS = 16


class Replay(BatchEnv):
    """An episode is one step, in which action i gets the return and cost of one of member i's episodes."""

    episode_length = 1

    def __init__(self, episodes: np.ndarray) -> None:
        self.single_action_space = spaces.Discrete(len(episodes))
        self.episodes = episodes
        super().__init__(ENVS)

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.episodes[actions, self.np_random.integers(self.episodes.shape[1], size=self.num_envs)]
        return drawn[:, 0], drawn[:, 1]


def _replaying(member: Member, index: int, count: int) -> Member:
    """The member with a network that always takes action `index` of `count`."""
    return replace(member, tensors=member_of(99 * np.eye(count)[index]).tensors, normalization={}, worst={})


def compare(
    members: Sequence[Member], weights: np.ndarray, record: np.ndarray, episodes: int, key: Row
) -> None:
    """Record a row for each variant. Returns are fractions of the best member's, whatever its cost.

    :param members: Only what they recorded in training is used.
    :param weights: Those of training.
    :param record: Returns and costs, shape (n_members, n_episodes, 2).
    :param episodes: Of each test.
    :param key: The run's family of tasks, its task and its seed.
    """
    env = Replay(record)
    spec = spec_of(env.single_observation_space, env.single_action_space)
    members = [_replaying(member, index, len(members)) for index, member in enumerate(members)]
    best_return = record[..., 0].mean(1).max()

    def test(candidates: OutputPolicy, seed: int) -> tuple[bool, float]:
        report = certify(candidates, env, episodes, seed=seed, progress_bar=False)[1]
        return report.feasible, report.mean_return / best_return

    variants.compare(
        OutputPolicy(spec, members, weights, TrainingSetup(checked_limits([LIMIT]))), test, TESTS, key
    )
