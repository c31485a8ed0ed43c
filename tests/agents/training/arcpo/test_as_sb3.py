"""Whatever works with PPO works with ARCPO."""

import copy
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from suite.tasks import TASKS
from toys import Scripted, many, paid

from safe_acrobot.agents import ARCPO, certify, evaluate


def reloaded(agent):
    agent.policy.load_from_vector(agent.policy.parameters_to_vector())
    return agent


@pytest.mark.parametrize("change", [copy.deepcopy, reloaded])
def test_a_policy_that_has_moved_in_memory_still_learns(change):
    agent = change(ARCPO("MlpPolicy", many(Scripted, cost=paid), [1], seed=0)).learn(6000)
    assert evaluate(agent.output_policy, many(Scripted, cost=paid), 40, seed=0).mean_costs[0] < 2.5


def test_a_checkpoint_from_mid_rollout_counts_no_part_episode():
    def make():
        return gym.make_vec("SafeAcrobot-v0", 4)

    ARCPO("MlpPolicy", make(), n_steps=500, seed=0).learn(2000, CheckpointCallback(400, "saved"))
    agent = ARCPO.load(next(Path("saved").iterdir()), make()).learn(2000, reset_num_timesteps=False)
    assert agent.latest["arcpo/episode_length"] == 500


def test_actions_that_do_not_start_at_zero_are_refused():
    with pytest.raises(ValueError, match="from 0"):
        ARCPO("MlpPolicy", Scripted(actions=gym.spaces.Discrete(3, start=-1)), [5])


def test_callbacks_see_sb3s_total_and_its_episodes():
    class Bar(BaseCallback):
        def _on_step(self):
            return True

    agent = (
        ARCPO("MlpPolicy", Scripted(), [99]).learn(512).learn(256, bar := Bar(), reset_num_timesteps=False)
    )
    assert bar.locals["total_timesteps"] == 768 and {info["r"] for info in agent.ep_info_buffer} == {10}


@pytest.mark.slow
def test_costs_of_mixed_size_do_not_freeze_the_policy():
    task = TASKS["Mixed sizes"]
    agent = ARCPO("MlpPolicy", task.make(16), task.limits, seed=0).learn(100_000)
    report = certify(agent.output_policy, task.make(32), task.episodes, seed=0)[1]
    assert report.feasible and report.mean_return > 8.5
