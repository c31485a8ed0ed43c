"""Small envs with known answers, and helpers for driving the command in another process."""

import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_acrobot.agents.constraints.limits import Limit

COMMAND = [sys.executable, "-m", "safe_acrobot.scripts"]
SMALL = ["--set", "num_envs=8", "--set", "n_steps=100", "--set", "episodes=64", "--set", "hidden=[16]"]
SMALL += [
    "--set",
    "critic_hidden=[16]",
    "--set",
    "env_kwargs.max_episode_steps=50",
    "--set",
    "round_episodes=8",
]


class Budget(gym.Env):
    """Ten pulls of three arms: nothing; reward 1 at costs (1, 0); reward 0.5 at costs (0, 1).

    Within limits (3, 4) the optimum is 5, and with one state only a random policy reaches it.
    """

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(3)

    def __init__(self, reward=1.0, cost=1.0, form=np.array, length=10, names=None, fail_after=None):
        self.reward = reward
        self.cost = cost
        self.form = form
        self.length = length
        self.fail_after = fail_after
        self.cost_limits = [3 * cost, 4 * cost]
        self.total = 0
        if names:
            self.cost_names = names

    def observe(self):
        return np.ones(1, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe(), {}

    def shares(self, action):
        return float(action == 1), float(action == 2)

    def step(self, action):
        self.time = self.time + 1
        self.total = self.total + 1
        first, second = self.shares(action)
        cost = np.nan if self.fail_after and self.total > self.fail_after else self.cost
        info = {"cost": self.form([cost * first, cost * second])}
        return self.observe(), self.reward * (first + second / 2), False, self.time == self.length, info

    def action_masks(self):
        return np.array([True, True, False])


class Dial(Budget):
    """The same with two dials in place of the arms."""

    action_space = spaces.Box(-1, 1, (2,))

    def shares(self, action):
        return (np.asarray(action, float) + 1) / 2


class Spaces(Budget):
    """Any spaces, random observations, and costs that do not depend on the action."""

    def __init__(self, observation_space, action_space):
        super().__init__()
        self.observation_space = observation_space
        self.action_space = action_space

    def observe(self):
        return self.observation_space.sample()

    def shares(self, action):
        assert self.action_space.contains(np.asarray(action, self.action_space.dtype))
        return 1.0, 0.0


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.full(len(observation), self.action), None


def many(make=Budget, count=8, **arguments):
    return DummyVecEnv([lambda: make(**arguments)] * count)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def launch(*words, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, words)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


gym.register("Budget-v0", Budget, disable_env_checker=True)
gym.register("Dial-v0", Dial, disable_env_checker=True)


class Scripted(gym.Env):
    """Each step earns 1 and costs `cost(env, action)`. The observation is `offset` plus the time."""

    observation_space = spaces.Box(-1e4, 1e4, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, cost=lambda env, action: 1.0, length=10, offset=0, actions=None):
        self.cost = cost
        self.length = length
        self.offset = offset
        self.action_space = actions or self.action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.float32([self.offset]), {}

    def step(self, action):
        info = {"cost": self.cost(self, action)}
        self.time += 1
        return np.float32([self.offset + self.time]), 1.0, False, self.time >= self.length, info


def paid(env, action):
    return float(action)


class Heater(gym.Env):
    """It earns its temperature, whose noisy reading must peak under 7. The best that it can hold is about 6.25."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))
    sign = 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.heat = 0, 3.0
        return np.float32([self.heat / 5 - 1]), {}

    def step(self, action):
        self.time += 1
        self.heat += 0.3 * (5 + 5 * float(action[0]) - self.heat)
        seen = self.heat + self.np_random.normal(0, 0.25)
        return np.float32([seen / 5 - 1]), self.heat, False, self.time == 40, {"cost": self.sign * seen}


class Cooler(Heater):
    """Its mirror image, for a limit on a lowest value."""

    sign = -1


HEAT, COLD = Limit(7, of="max", risk=0.05), Limit(at_least=-7, of="min", risk=0.05)
BEST_HEAT = 249
