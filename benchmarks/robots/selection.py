"""`certify` with one rule of its selection turned off, on finished runs of the robots.

One test on a robot takes a minute. So each member's episodes are recorded once, and `certify` then runs many
times on an env that draws from that record.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces
from run_policy import trained_policy
from suite import selection
from suite.batch_env import BatchEnv

from robots import results
from safe_acrobot.agents import OutputPolicy, certify
from safe_acrobot.agents.evaluation.adapters import MixtureAdapter
from safe_acrobot.agents.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.evaluation.evaluator import Evaluator
from safe_acrobot.agents.snapshots.spec import PolicySpec
from safe_acrobot.scripts.comparison import gather
from safe_acrobot.scripts.runs.envs import make_vector
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.wrappers.cost_vec_env import as_vec_env

TASKS = "Hopper", "HalfCheetah", "Swimmer", "PointGoal1", "PointCircle1"
RECORDED_EPISODES = 64  # of each member
TESTS = 20  # of each run, with each variant
ENVS = 16


class Replay(BatchEnv):
    """An episode is one step, in which action i gets the return and cost of one of member i's episodes."""

    episode_length = 1

    def __init__(self, episodes: np.ndarray) -> None:
        self.single_action_space = spaces.Discrete(len(episodes))
        self.episodes = episodes
        super().__init__(ENVS)

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.episodes[actions, self.np_random.integers(RECORDED_EPISODES, size=self.num_envs)]
        return drawn[:, 0], drawn[:, 1]


def recorded_episodes(run: RunFolder, policy: OutputPolicy) -> np.ndarray:
    """Returns and costs, shape (n_members, RECORDED_EPISODES, 2). They are kept in the run's folder."""
    path = run.path / "member_episodes.npy"
    if not path.exists():
        env = as_vec_env(make_vector(run.config, ENVS))
        evaluator = Evaluator(env, EvaluationSetup(env, policy.setup, None, None, None), seed=0)
        members = np.repeat(np.arange(len(policy.members)), RECORDED_EPISODES)
        episodes = evaluator.play(MixtureAdapter(policy), members)
        np.save(path, np.column_stack([episodes.returns, episodes.costs]).reshape(-1, RECORDED_EPISODES, 2))
    return np.load(path)


def replaying(policy: OutputPolicy, env: Replay) -> OutputPolicy:
    """The policy with member i replaced by one that always takes action i."""
    count = len(policy.members)
    network = {"sizes": [1, count], "activation": 1, "one_hot": False}
    members = []
    for member, logits in zip(policy.members, 99 * np.eye(count, dtype=np.float32), strict=True):
        parameters = np.append(np.zeros(count, np.float32), logits)
        mlp = network | {"parameters": parameters}
        members.append(replace(member, mlp=mlp, log_std=np.zeros(0), normalization={}, worst={}))
    spec = PolicySpec(env.single_observation_space, env.single_action_space)
    return OutputPolicy(spec, members, policy.weights, cost_limits=[results.LIMIT])


def measure(run: RunFolder) -> None:
    """Returns are fractions of that of the run's best member, whatever its cost."""
    policy = trained_policy(run)
    env = Replay(recorded_episodes(run, policy))
    best_return = env.episodes[..., 0].mean(1).max()

    def test(candidates: OutputPolicy, seed: int) -> tuple[bool, float]:
        report = certify(candidates, env, run.config.episodes, seed=seed, progress_bar=False)[1]
        return report.feasible, report.mean_return / best_return

    selection.compare(replaying(policy, env), test, TESTS, results.task_of(run), run.config.seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirs", type=Path, nargs="+", help="folders of ARCPO's runs")
    torch.set_num_threads(1)
    for setting in gather(parser.parse_args().dirs):
        for run in setting.runs:
            if results.task_of(run) in TASKS:
                measure(run)
    print(selection.summary())
