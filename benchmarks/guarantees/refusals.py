"""How often a test refuses an env that is sound. Most of these have short, discrete episodes that are often alike."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import tables
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_acrobot.agents import Limit, evaluate
from safe_acrobot.wrappers import AddCost


class Coins(gym.Env):
    """One step. The start and the cost are each a toss of a coin."""

    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, chance: float) -> None:
        self.chance = chance

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        return int(self.np_random.random() < self.chance), {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        return 0, float(action), True, False, {"cost": self.np_random.random() < self.chance}


def _with_cost(name: str) -> gym.Env:
    env = gym.make(name, max_episode_steps=8, disable_env_checker=True)
    return AddCost(gym.wrappers.FlattenObservation(env), lambda before, action, *_: action == 0)


ENVS: dict[str, Callable[[], gym.Env]] = {
    "fair coins": lambda: Coins(0.5),
    "coins that come up in 2%": lambda: Coins(0.02),
    "FrozenLake": lambda: _with_cost("FrozenLake-v1"),
    "Blackjack": lambda: _with_cost("Blackjack-v1"),
    "CartPole": lambda: _with_cost("CartPole-v1"),
}


class Random:
    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return np.random.randint(2, size=len(observations)), None


def is_refused(name: str, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    env = DummyVecEnv([ENVS[name]] * rng.choice([1, 2, 8]))
    size: dict[str, Any] = {"max_steps": 500} if seed % 2 else {"episodes": int(rng.choice([10, 60, 200]))}
    try:
        evaluate(Random(), env, cost_limits=[Limit(0, risk=0.9)], seed=seed, progress_bar=False, **size)
    except ValueError as error:
        print(name, seed, error)
        return True
    return False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=1000, help="of each env")
    count = parser.parse_args().tests
    warnings.simplefilter("ignore")
    rows = [
        {"env": name, "tests": count, "refused": sum(is_refused(name, seed) for seed in range(count))}
        for name in ENVS
    ]
    tables.write("refusals", rows)
