"""Stock PPO with the callback and nothing else, for 1M steps. The output policy is tested as it comes."""

import argparse

import gymnasium as gym
import tables
import torch
from stable_baselines3 import PPO

from safe_acrobot.agents import ARCPOCallback, evaluate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[201, 202, 203, 204, 205])
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # the same numbers, sooner
    for seed in parser.parse_args().seeds:
        callback = ARCPOCallback()
        PPO("MlpPolicy", gym.make("SafeAcrobot-v0"), seed=seed).learn(1_000_000, callback=callback)
        report = evaluate(callback.output_policy, gym.make_vec("SafeAcrobot-v0", 256), 5000, seed=seed)
        costs = dict(zip(report.cost_names, report.mean_costs.tolist(), strict=True))
        row = {"seed": seed, "return": report.mean_return, **costs, "feasible": report.feasible}
        tables.record("stock-ppo", row, ("seed",))
