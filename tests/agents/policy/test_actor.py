import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.policies import ActorCriticPolicy
from toys import Spaces

from safe_acrobot.agents import ARCPO, OffPolicyARCPO
from safe_acrobot.agents.policy.snapshots.actor import Actor
from safe_acrobot.agents.policy.snapshots.compiled import CompiledActor, fastest_actor
from safe_acrobot.agents.policy.snapshots.exploration import empty_memory
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec, snapshot

BOX = spaces.Box(-2, 3, (3,))


def actions_of(actor, observations, deterministic=True):
    memory = empty_memory(actor.memory_sizes, len(observations))
    return actor.act(observations, memory, deterministic, None, np.random.default_rng(0))


@pytest.mark.parametrize("agent", [ARCPO, OffPolicyARCPO])
@pytest.mark.parametrize("observations", [BOX, spaces.Discrete(5)])
@pytest.mark.parametrize("actions", [spaces.Box(-1, 4, (2,)), spaces.Discrete(4)])
def test_the_compiled_actor_and_the_torch_one_act_as_the_model_does(agent, observations, actions):
    model = agent("MlpPolicy", Spaces(observations, actions), [1, 1], seed=0)
    for tensor in model.policy.state_dict().values():
        tensor.normal_(0, 0.3)
    spec, member = PolicySpec.of(model), snapshot(model)
    observations.seed(0)
    batch = np.array([observations.sample() for _ in range(50)])
    expected = model.predict(batch, deterministic=True)[0]
    compiled = fastest_actor(spec, member, deterministic=True)
    assert isinstance(compiled, CompiledActor)
    for actor in compiled, Actor(spec, member):
        np.testing.assert_allclose(actions_of(actor, batch), expected, atol=1e-4)


class Shielded(ActorCriticPolicy):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.critic = torch.nn.Linear(3, 1)

    def _predict(self, observation, deterministic=False):
        return (
            super()._predict(observation, deterministic)
            + self.critic(observation)
            + self.predict_values(observation)
        )


def test_a_policy_that_acts_through_its_critics_keeps_them_and_a_stock_one_does_not():
    model = PPO(Shielded, gym.make("Pendulum-v1"), seed=0)
    batch = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)
    found = actions_of(Actor(PolicySpec.of(model), snapshot(model)), batch)
    np.testing.assert_allclose(found, model.predict(batch, deterministic=True)[0], atol=1e-6)
    stock = snapshot(SAC("MlpPolicy", gym.make("Pendulum-v1"), buffer_size=1))
    assert {name.partition(".")[0] for name in stock.tensors} == {"actor"}


@pytest.mark.parametrize("agent", [ARCPO, OffPolicyARCPO])
def test_a_policy_that_has_acted_can_go_to_another_process(agent):
    policy = agent("MlpPolicy", Spaces(BOX, BOX), [1, 1], seed=0).output_policy
    policy.deterministic = True
    expected = policy.predict(np.ones(3))[0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(policy)).predict(np.ones(3))[0], expected)


def test_a_masked_policys_own_rule_is_called_as_sb3_calls_it_even_without_masks():
    class Own(MaskableActorCriticPolicy):
        def _predict(self, observation, deterministic, action_masks):
            return torch.ones(len(observation), dtype=torch.long)

    model = MaskablePPO(Own, gym.make("CartPole-v1"))
    assert actions_of(
        Actor(PolicySpec.of(model), snapshot(model)), np.zeros((2, 4), np.float32)
    ).tolist() == [1, 1]
