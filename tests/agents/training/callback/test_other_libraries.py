"""What works with stock SB3 works with the callback."""

import csv

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from toys import Always, Scripted, Spaces, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, evaluate
from safe_acrobot.agents.policy.export.checks import live_actions
from safe_acrobot.agents.training.controller.temperature import Temperature
from safe_acrobot.wrappers import LagrangianReward

SMALL = {"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0}


class Bonus(BaseCallback):
    def _on_step(self):
        self.locals["rewards"] += 100
        return True


@pytest.mark.parametrize("wrap", [lambda env: env, LagrangianReward])
def test_what_a_later_callback_adds_to_the_rewards_is_learnt_from_and_is_no_part_of_the_return(wrap):
    callback = ARCPOCallback([99], temperature=0)
    on_policy = PPO("MlpPolicy", wrap(Scripted(length=5)), gamma=0, **SMALL).learn(400, [callback, Bonus()])
    assert (on_policy.rollout_buffer.rewards == 101).all()
    assert callback.latest["arcpo/return"] == 5
    off_policy = DQN("MlpPolicy", wrap(Scripted()), buffer_size=200).learn(
        200, [ARCPOCallback([99]), Bonus()]
    )
    assert (off_policy.replay_buffer.rewards == 101).all()


def test_squashed_actions_are_not_fined_for_the_range_of_the_box(monkeypatch):
    bonuses = []
    bonus = Temperature.bonus
    monkeypatch.setattr(Temperature, "bonus", lambda *args: bonuses.append(bonus(*args)) or bonuses[-1])
    env = Scripted(actions=spaces.Box(10, 20, (1,)))
    PPO("MlpPolicy", env, use_sde=True, policy_kwargs={"squash_output": True}, **SMALL).learn(
        40, ARCPOCallback([99])
    )
    assert abs(bonuses[0].mean()) < 1e-3


def test_any_name_of_a_cost_keeps_the_columns_of_sb3s_csv():
    model = PPO("MlpPolicy", Scripted(), **SMALL)
    model.set_logger(configure("log", ["csv"]))
    model.learn(400, ARCPOCallback({'energy, "kWh"': 99}))
    with open("log/progress.csv") as file:
        assert {row['cost/energy, "kWh"'] for row in csv.DictReader(file)} - {""} == {"10.0"}


def test_a_test_seeds_and_restores_the_generator_of_a_gpu_that_is_in_use(monkeypatch):
    cuda = torch.Generator().manual_seed(123)
    seeds = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: seeds.append(cuda.manual_seed(seed)))
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: [cuda.get_state()])
    monkeypatch.setattr(torch.cuda, "set_rng_state_all", lambda states: cuda.set_state(states[0]))
    evaluate(Always(0), Scripted(), 2, [99], seed=0)
    assert seeds and cuda.initial_seed() == 123


def test_a_model_is_compared_with_its_copy_without_tf32(request):
    model = PPO("MlpPolicy", Scripted())
    seen = []
    torch.backends.cuda.matmul.allow_tf32 = True
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    flags = lambda: (torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32)  # noqa: E731
    model.policy.action_net.register_forward_hook(lambda *_: seen.append(flags()))
    live_actions(model, np.zeros((1, 1), np.float32))
    assert seen == [(False, False)] and flags() == (True, True)


def test_a_jax_model_is_refused_as_such():
    model = type("PPO", (PPO,), {"__module__": "sbx.ppo.ppo"})("MlpPolicy", Scripted())
    with pytest.raises(ValueError, match="JAX"):
        model.learn(1, ARCPOCallback([99]))


def test_tuple_observations_are_refused_with_the_wrapper_that_helps_and_can_be_tested():
    space = spaces.Tuple([spaces.Box(-1, 1, (3,)), spaces.Discrete(2)])
    env = Spaces(space, spaces.Discrete(2))
    with pytest.raises(ValueError, match="FlattenObservation"):
        ARCPO("MlpPolicy", env)
    ARCPO("MlpPolicy", gym.wrappers.FlattenObservation(env), n_steps=10).learn(10)

    class Rule:
        def predict(self, observations, **_):
            return observations[1], None

    envs = many(Spaces, 1, observation_space=space, action_space=spaces.Discrete(2))
    assert evaluate(Rule(), envs, 2).mean_costs.tolist() == [10, 0]
