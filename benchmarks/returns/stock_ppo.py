"""Stock PPO with the callback and nothing else. The output policy is tested as it comes, then certified."""

import argparse

import gymnasium as gym
import tables
import torch
from stable_baselines3 import PPO

from safe_acrobot.agents import ARCPOCallback, certify, evaluate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[301, 302, 303, 304, 305])
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # the same numbers, sooner
    for seed in parser.parse_args().seeds:
        callback = ARCPOCallback()
        model = PPO("MlpPolicy", gym.make("SafeAcrobot-v0"), seed=seed)
        model.policy.optimizer.param_groups[0]["fused"] = True  # the same Adam, in one call
        model.learn(1_000_000, callback=callback)
        test = callback.output_policy, gym.make_vec("SafeAcrobot-v0", 256), 5000, None, seed
        report = evaluate(*test)
        certified = certify(*test)[1]
        costs = dict(zip(report.cost_names, report.mean_costs.tolist(), strict=True))
        row = {"seed": seed, "return": report.mean_return, **costs, "feasible": report.feasible}
        row |= {"return_after_certify": certified.mean_return, "certified": certified.feasible}
        tables.record("stock-ppo", row, ("seed",))
