"""The critic's range features and its constant term."""

import warnings

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.torch_layers import FlattenExtractor
from suite import offer_envs
from toys import Scripted, Spaces

from safe_acrobot.agents import ARCPO, LimitWarning, policies
from safe_acrobot.agents.networks.range_features import RangeMlp


def values_of(agent, observations):
    """Shape (n_observations, n_terms)."""
    critic = agent.learner.critic
    return critic.values(critic.network.prepare(observations), len(observations))


@settings(max_examples=20)
@given(st.sampled_from([[], [8], [5, 7]]), st.sampled_from([(1,), (5,), (2, 3)]), st.integers(0, 50))
def test_the_fast_critic_is_the_same_as_torchs(layers, shape, n_seen):
    rng = np.random.default_rng(n_seen)
    env = Spaces(spaces.Box(-99, 99, shape), spaces.Discrete(2))
    agent = ARCPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": layers})
    network = agent.learner.critic.network
    network.parameters[:] = rng.normal(0, 0.4, len(network.parameters))
    if n_seen:  # one observation gives ranges of 0, and a few leave most others outside them
        agent.policy.vf_features_extractor.widen(rng.normal(0, 3, (n_seen, np.prod(shape))))
    observations = rng.normal(0, 3, (40, *shape)).astype(np.float32)
    plain = agent.policy.predict_values(torch.from_numpy(observations)).detach().numpy()
    assert isinstance(network, RangeMlp)
    np.testing.assert_allclose(network.forward(network.prepare(observations))[0], plain, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_range_features_find_a_cost_at_the_extreme_of_one_reading_among_many(sign):
    class Sensors(offer_envs.Offers):
        single_observation_space = spaces.Box(-1, 1, (16,))
        n_offers = 16

        def observe(self):
            return sign * super().observe()

        def play(self, actions):
            return np.zeros(self.num_envs), 1.0 * (self.offers.max(1) > 0.98)

    def correlation_with_the_cost(**policy_kwargs):
        agent = ARCPO("MlpPolicy", Sensors(32), [np.inf], seed=0, gamma=0.1, policy_kwargs=policy_kwargs)
        offers = np.random.default_rng(0).random((2000, 16))
        values = values_of(agent.learn(15_000), sign * offers)[:, 1]
        return np.corrcoef(values, offers.max(1) > 0.98)[0, 1]

    assert correlation_with_the_cost() > 0.65
    assert correlation_with_the_cost(range_features=False) < 0.45


@pytest.mark.parametrize(
    "arguments",
    [
        {"schedule": "paper"},
        {"normalize_observations": False},
        {"policy_kwargs": {"features_extractor_class": FlattenExtractor}},
    ],
)
def test_the_critic_sees_the_plain_observation_under_the_papers_schedule_or_with_no_normalisation(arguments):
    agent = ARCPO("MlpPolicy", Scripted(), [99], **arguments)
    assert agent.policy.mlp_extractor.value_net[0].in_features == 1


def test_range_features_are_refused_where_they_cannot_work():
    with pytest.raises(ValueError, match=r"range_features needs .* FlattenExtractor"):
        ARCPO(
            "MlpPolicy",
            Scripted(),
            [99],
            normalize_observations=False,
            policy_kwargs={"range_features": True},
        )


@pytest.mark.parametrize("layers", [[], [8, 8]])
def test_a_critic_that_was_saved_without_range_features_keeps_its_values_and_learns_on(layers):
    def agent(**policy_kwargs):
        return ARCPO(
            "MlpPolicy", Scripted(), [99], seed=0, policy_kwargs={"net_arch": layers, **policy_kwargs}
        )

    old = agent(range_features=False).learn(1000)
    new = agent()
    new.load_state_dict(old.state_dict())
    observations = np.arange(10, dtype=np.float32)[:, None]
    np.testing.assert_allclose(values_of(new, observations), values_of(old, observations), atol=1e-4)
    extractor = new.learn(500, reset_num_timesteps=False).policy.vf_features_extractor
    assert isinstance(extractor, policies.RangeExtractor)
    assert (extractor.low.item(), extractor.high.item()) == (0, 9)


def test_the_papers_agent_can_start_from_the_weights_of_a_default_one():
    trained = ARCPO("MlpPolicy", Scripted(), [99], seed=0).learn(1000).policy
    agent = ARCPO("MlpPolicy", Scripted(), [99], seed=1, schedule="paper")
    agent.policy.load_state_dict(trained.state_dict())
    np.testing.assert_array_equal(agent.policy.action_net.weight.data, trained.action_net.weight.data)
    assert agent.learn(100).num_timesteps >= 100


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ELU])  # the second takes the plain path
@pytest.mark.parametrize(("in_source", "in_target"), [(False, True), (True, False), (True, True)])
def test_a_policy_is_copied_to_an_agent_with_either_kind_of_critic(activation, in_source, in_target):
    def agent(range_features):
        policy_kwargs = {"activation_fn": activation, "range_features": range_features}
        return ARCPO("MlpPolicy", Scripted(), [99], seed=0, policy_kwargs=policy_kwargs)

    source = agent(in_source).learn(300)
    source.controller = None  # so that its output policy is its one latest network
    target = agent(in_target)
    with warnings.catch_warnings(action="ignore", category=LimitWarning):  # the policy is not certified
        source.output_policy.reloaded().copy_to(target)
    observations = torch.arange(10.0)[:, None]
    logits = [model.policy.get_distribution(observations).distribution.logits for model in (source, target)]
    torch.testing.assert_close(*logits)


def test_values_with_a_long_horizon_are_right_after_one_update():
    def values(**settings):
        env = Scripted(cost=lambda env, action: 0.5)
        agent = ARCPO("MlpPolicy", env, [99], seed=0, gamma=0.999, n_steps=100, **settings).learn(100)
        return values_of(agent, np.float32([[3]]))[0, :2]

    assert values() == pytest.approx([1000, 500], rel=0.01)
    assert values(schedule="paper")[0] < 10


@pytest.mark.parametrize(("gamma", "expected"), [(1, 10), (0.9, 1 / (1 - 0.81))])
def test_the_constant_term_of_the_values_allows_for_episodes_that_end(gamma, expected):
    class EndsOneTimeInTen(offer_envs.Offers):
        def play(self, actions):
            self.terminated = self.np_random.random(self.num_envs) < 0.1
            return np.ones(self.num_envs), np.zeros(self.num_envs)

    agent = ARCPO("MlpPolicy", EndsOneTimeInTen(64), [1], seed=0, gamma=gamma, n_steps=200)
    agent.learn(1, log_interval=None)
    assert agent.logger.name_to_value["train/value_offset"] == pytest.approx(expected, rel=0.1)


def test_values_stay_finite_with_no_discount_and_no_end():
    agent = ARCPO("MlpPolicy", Scripted(), [99], seed=0, gamma=1, n_steps=100).learn(500)
    assert 0 < values_of(agent, np.float32([[3]]))[0, 0] < 100
