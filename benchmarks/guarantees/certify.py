"""How often the whole of `certify`, and `evaluate` of a stock model, pass a policy that is just over its limit."""

import warnings
from typing import Any

import numpy as np
import tables
import torch
from constant_members import member_of
from gymnasium import spaces
from scipy import special
from stable_baselines3 import DQN, PPO
from suite.batch_env import BatchEnv

from safe_acrobot.agents import ARCPOCallback, OutputPolicy, certify, evaluate
from safe_acrobot.wrappers import VecEnvAdapter

RISK = 0.1
LIMIT = 0.0999
ENVS = 64
EPISODES = 128
TESTS = 200
NOISE = 0.1  # the standard deviation of the gSDE policy's action


class Choice(BatchEnv):
    """One step, in which action 1 costs 1."""

    episode_length = 1

    def observe(self) -> np.ndarray:
        return np.ones((self.num_envs, 1), np.float32)

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.offer, actions


class Dial(Choice):
    """One step, in which an action beyond the 90th percentile of the gSDE policy's costs 1."""

    single_action_space = spaces.Box(-1, 1, (1,))

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.offer, actions[:, 0] > -NOISE * special.ndtri(RISK)


def output_of(model: Any) -> OutputPolicy:
    model.learn(0, callback := ARCPOCallback([LIMIT]))
    return callback.output_policy


def dqn() -> DQN:
    """It prefers action 0, and half of its exploring steps take action 1."""
    model = DQN("MlpPolicy", VecEnvAdapter(Choice(1)), buffer_size=1, policy_kwargs={"net_arch": []})
    model.exploration_rate = 2 * RISK
    model.q_net.q_net[0].bias.data[:] = torch.tensor([9.0, 0.0])  # type: ignore[operator]
    return model


def gsde() -> PPO:
    network = {"net_arch": [], "log_std_init": np.log(NOISE)}
    model = PPO("MlpPolicy", VecEnvAdapter(Dial(1)), use_sde=True, policy_kwargs=network)
    model.policy.action_net.weight.data[:] = 0  # type: ignore[operator]
    return model


def mixture() -> OutputPolicy:
    """Twelve members with the same risk, of which some will look safe by luck."""
    policy = output_of(PPO("MlpPolicy", VecEnvAdapter(Choice(1)), policy_kwargs={"net_arch": []}))
    members = [member_of([shift, shift + special.logit(RISK)], round=shift) for shift in range(12)]
    return policy.with_members(members, np.full(12, 1 / 12))


def pass_rate(policy: Any, env: BatchEnv) -> dict[str, float]:
    arguments: dict[str, Any] = {"max_cost": 1, "progress_bar": False}
    reports = [
        certify(policy, env, EPISODES, [LIMIT], seed, **arguments)[1]
        if isinstance(policy, OutputPolicy)
        else evaluate(policy, env, EPISODES, [LIMIT], seed, **arguments)
        for seed in range(TESTS)
    ]
    return {
        "mean cost": float(np.mean([report.mean_costs[0] for report in reports])),
        "fraction passed": float(np.mean([report.feasible for report in reports])),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    cases = {
        "certify: a mixture of 12 members": (mixture(), Choice),
        "certify: a DQN's output policy": (output_of(dqn()), Choice),
        "certify: a gSDE output policy": (output_of(gsde()), Dial),
        "evaluate: a stock DQN": (dqn(), Choice),
        "evaluate: a stock PPO with gSDE": (gsde(), Dial),
    }
    rows = [
        {"case": name, "tests": TESTS} | pass_rate(policy, env(ENVS)) for name, (policy, env) in cases.items()
    ]
    tables.write("coverage-certify", rows, 3)
