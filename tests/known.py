"""Output policies whose members' true returns and costs are known: each pulls one arm of a one-step env."""

import gymnasium as gym
import numpy as np
from constant_members import member_of, spec_of
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.agents.constraints.training_setup import TrainingSetup

SEEN = spaces.Box(0, 1, (1,))


class Arms(gym.vector.VectorEnv):
    """`draw(rng, arms)` gives the rewards and the costs."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}

    def __init__(self, draw, count, envs=8):
        self.draw = draw
        self.num_envs = envs
        self.played = 0
        self.single_observation_space = SEEN
        self.single_action_space = spaces.Discrete(count)
        self.observation_space = batch_space(SEEN, envs)
        self.action_space = batch_space(self.single_action_space, envs)
        self.seen = np.ones((envs, 1), np.float32)
        self.all = np.ones(envs, bool)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed[0] if isinstance(seed, list) else seed)
        return self.seen, {}

    def step(self, actions):
        self.played += self.num_envs
        rewards, costs = self.draw(self.np_random, np.asarray(actions))
        last = {"cost": np.asarray(costs, float), "_cost": self.all}
        info = {"final_obs": self.seen, "_final_obs": self.all, "final_info": last, "_final_info": self.all}
        return self.seen, np.asarray(rewards, float), self.all, ~self.all, info


def arms(weights, **fields):
    """`fields` hold one value for each member."""
    members = [
        member_of(99 * row, **{"round": arm} | {name: values[arm] for name, values in fields.items()})
        for arm, row in enumerate(np.eye(len(weights)))
    ]
    return OutputPolicy(spec_of(SEEN, spaces.Discrete(len(weights))), members, weights, TrainingSetup())
