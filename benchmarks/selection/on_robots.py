"""Selection on finished runs of the robots. A real test takes a minute, so each member's episodes are replayed."""

import argparse
from pathlib import Path

import numpy as np
import torch
from robots.results import task_of

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.agents.testing.evaluation.adapters import MixtureAdapter
from safe_acrobot.agents.testing.evaluation.evaluation_setup import EvaluationSetup
from safe_acrobot.agents.testing.evaluation.evaluator import Evaluator
from safe_acrobot.scripts.comparison import gather
from safe_acrobot.scripts.runs.envs import make_vector
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.runs.training import every_member
from safe_acrobot.wrappers.cost_vec_env import as_vec_env
from selection import replay, variants

TASKS = "Hopper", "HalfCheetah", "Swimmer", "PointGoal1", "PointCircle1"
RECORDED_EPISODES = 64  # of each member


def recorded_episodes(run: RunFolder, policy: OutputPolicy) -> np.ndarray:
    """Returns and costs, shape (n_members, RECORDED_EPISODES, 2). They are kept in the run's folder."""
    path = run.path / "member_episodes.npy"
    if not path.exists():
        env = as_vec_env(make_vector(run.config, replay.ENVS))
        evaluator = Evaluator(env, EvaluationSetup(env, policy.setup, None, None, None), seed=0)
        members = np.repeat(np.arange(len(policy.members)), RECORDED_EPISODES)
        episodes = evaluator.play(MixtureAdapter(policy), members)
        np.save(path, np.column_stack([episodes.returns, episodes.costs]).reshape(-1, RECORDED_EPISODES, 2))
    return np.load(path)


def measure(run: RunFolder) -> None:
    policy = every_member(run)
    key = {"family": "robots", "task": task_of(run), "seed": run.config.seed}
    replay.compare(policy.members, policy.weights, recorded_episodes(run, policy), run.config.episodes, key)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirs", type=Path, nargs="+", help="folders of ARCPO's runs")
    torch.set_num_threads(1)
    for setting in gather(parser.parse_args().dirs):
        for run in setting.runs:
            if task_of(run) in TASKS:
                measure(run)
    print(variants.summary())
