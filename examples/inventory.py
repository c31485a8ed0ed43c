"""Limit the backlog in a supply chain. The env is a third party's, unchanged: pip install gym-invmgmt"""

import gymnasium as gym
import matplotlib.pyplot as plt
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

from safe_acrobot.agents import ARCPO, certify


def make_env():
    return gym.make("gym_invmgmt:GymInvMgmt/Serial-v0")


class History(BaseCallback):
    """Keeps the logged values for the plot. TensorBoard shows the same."""

    def _on_training_start(self):
        self.rows = {}

    def _on_step(self):
        return True

    def _on_rollout_end(self):
        if self.model.latest:
            self.rows[self.num_timesteps] = self.model.latest


# Train. The cost of a step is info["total_backlog"], and its sum over an episode must average at most 100.
agent = ARCPO("MlpPolicy", make_vec_env(make_env, 8), cost_limits=[100], cost_key="total_backlog", seed=0)
history = History()
agent.learn(200_000, callback=history)

# Select a policy, and test it.
policy, report = certify(agent.output_policy, make_vec_env(make_env, 8), episodes=1000, seed=0)
print(report)
policy.save("inventory.safetensors")

# Plot the training.
figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
tags = "arcpo/return", "cost/total_backlog", "multiplier/total_backlog"
for panel, tag in zip(panels, tags, strict=True):
    panel.plot([steps / 1000 for steps in history.rows], [row[tag] for row in history.rows.values()])
    panel.set(title=tag, xlabel="thousand steps")
panels[0].set_ylim(-1000, 1000)
panels[1].axhline(100, color="black", linestyle="--", label="the limit")
panels[1].legend()
figure.savefig("inventory.png")
