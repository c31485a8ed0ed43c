"""`ARCPO` with its defaults on the Acrobot. Only the size of the job is that of the preset `quick`."""

import argparse
import time

import gymnasium as gym
import tables
import torch

from safe_acrobot.agents import ARCPO, certify

ENV = "SafeAcrobot-v0"
ENVS = 64
STEPS = 20_000_000
EPISODES = 10_000


def measure(seed: int) -> None:
    started = time.perf_counter()
    agent = ARCPO("MlpPolicy", gym.make_vec(ENV, ENVS), seed=seed).learn(STEPS)
    trained = time.perf_counter()
    report = certify(agent.output_policy, gym.make_vec(ENV, 256), EPISODES, seed=seed, progress_bar=False)[1]
    row = {"preset": "none", "env": ENV, "seed": seed, "return": report.mean_return}
    row |= dict(zip(report.cost_names, report.mean_costs.tolist(), strict=True))
    row["certified"] = report.feasible
    row["training_seconds"] = trained - started
    row["certificate_seconds"] = time.perf_counter() - trained
    tables.record("presets", row, ("preset", "env", "seed"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[101, 102, 103])
    torch.set_num_threads(1)
    for seed in parser.parse_args().seeds:
        measure(seed)
