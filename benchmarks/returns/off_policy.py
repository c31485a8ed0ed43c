"""SAC and DQN under a limit that binds, each beside the same algorithm with no limit."""

import argparse
import warnings

import gymnasium as gym
import numpy as np
import tables
import torch
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.vec_env import DummyVecEnv
from tabular_problems import published

from safe_acrobot.agents import ARCPOCallback, certify, evaluate
from safe_acrobot.wrappers import AddCost


def pendulum() -> gym.Env:
    """The cost is the squared torque."""
    return AddCost(gym.make("Pendulum-v1"), lambda obs, action, next_obs, info: float(action[0]) ** 2)


# Each task's env, its limit, and the episodes of its test.
TASKS = {"Pendulum": (pendulum, 50, 500), "Tabular": (published().to_gymnasium, 0, 5000)}


def sac(seed: int) -> tuple[SAC, str, int]:
    network = {"net_arch": [64, 64]}
    return (
        SAC(
            "MlpPolicy",
            pendulum(),
            2e-3,
            gamma=0.98,
            batch_size=128,
            train_freq=2,
            policy_kwargs=network,
            seed=seed,
        ),
        "Pendulum",
        20_000,
    )


def dqn(seed: int) -> tuple[DQN, str, int]:
    return (
        DQN(
            "MlpPolicy",
            published().to_gymnasium(),
            5e-4,
            batch_size=64,
            train_freq=8,
            target_update_interval=500,
            seed=seed,
        ),
        "Tabular",
        60_000,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[101, 102, 103])
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    warnings.simplefilter("ignore")
    for make in dqn, sac:
        for seed, limited in [*((seed, True) for seed in seeds), (seeds[0], False)]:
            model, name, steps = make(seed)
            make_env, limit, episodes = TASKS[name]
            callback = ARCPOCallback(limit if limited else np.inf)
            model.learn(steps, callback)
            test = callback.output_policy, DummyVecEnv([make_env] * 64), episodes, limit, seed
            report = certify(*test)[1] if limited else evaluate(*test)
            row = {"algorithm": type(model).__name__, "task": name, "limited": limited, "seed": seed}
            row |= {
                "return": report.mean_return,
                "cost": float(report.mean_costs[0]),
                "certified": report.feasible,
            }
            tables.record("off-policy", row, ("algorithm", "limited", "seed"))
