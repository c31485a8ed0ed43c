"""Add a limit to an ordinary SB3 script. The lines that are new have comments."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from safe_acrobot.agents import ARCPOCallback, certify
from safe_acrobot.wrappers import AddCost


def make_env():
    # A step costs 1 if the cart is more than 0.1 from the centre.
    return AddCost(gym.make("CartPole-v1"), lambda obs, action, next_obs, info: abs(next_obs[0]) > 0.1)


lagrangian = ARCPOCallback(cost_limits=[100])  # at most 100 such steps in an episode, on average
model = PPO("MlpPolicy", make_vec_env(make_env, 8), n_steps=128, batch_size=256, learning_rate=1e-3, seed=0)
model.learn(150_000, callback=lagrangian)

# Select the best policy within the limit, and test it on fresh episodes.
policy, report = certify(lagrangian.output_policy, make_vec_env(make_env, 16), episodes=200, seed=0)
print(report)
