import gc
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize
from tabular_problems import published
from toys import Budget, Dial, Spaces, many

from safe_acrobot.acrobot.task import observe
from safe_acrobot.agents import ARCPO, ARCPOCallback, LimitWarning, certify, evaluate, load_policy
from safe_acrobot.agents.storage import StorageError
from safe_acrobot.wrappers import CostError, VecEnvAdapter


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().numpy()


def acrobots():
    return gym.make_vec("SafeAcrobot-v0", 8, max_episode_steps=30)


@pytest.mark.parametrize(
    ("make", "reward", "cost", "dual"),
    [
        (Budget, 1, 1, "arcpo"),
        (Budget, 100, 0.01, "arcpo"),
        (Budget, 0.01, 100, "arcpo"),
        (Budget, 1, 1, "pid"),
        (Dial, 1, 1, "arcpo"),
    ],
)
@pytest.mark.slow
def test_it_reaches_a_known_optimum_in_any_units(make, reward, cost, dual):
    env = many(make, reward=reward, cost=cost)
    model = ARCPO("MlpPolicy", env, seed=0, dual=dual, policy_kwargs={"net_arch": [8]}).learn(60_000)
    report = certify(model.output_policy, env, 3000, seed=1)[1]
    assert report.feasible and report.mean_return > 0.9 * 5 * reward


@pytest.mark.slow
def test_it_nears_the_exact_optimum_of_a_tabular_problem():
    env = many(lambda: published().to_gymnasium())
    model = ARCPO("MlpPolicy", env, seed=0).learn(150_000)
    report = certify(model.output_policy, env, 3000, seed=1)[1]
    assert report.feasible and report.mean_return > 0.9 * 8.163863


def test_impossible_limits_end_with_a_warning_and_the_least_miss():
    with pytest.warns(LimitWarning, match="cost_0.*over its limit"):
        model = ARCPO("MlpPolicy", many(), [-1, 4], seed=0).learn(20_000)
    report = certify(model.output_policy, many(), 300, [-1, 4], seed=0)[1]
    assert np.isfinite(model.multipliers).all() and not report.feasible and report.mean_costs[0] < 0.05
    assert "NOT met: cost_0 is over its limit by 1" in str(report)


def test_a_limit_of_zero_is_met():
    model = ARCPO("MlpPolicy", many(), [0, np.inf], seed=0).learn(40_000)
    report = certify(model.output_policy, many(), 500, [0, np.inf], seed=0)[1]
    assert report.feasible and report.mean_return > 4.5 and model.multipliers[1] == 0


def test_a_seed_fixes_the_run_and_a_saved_model_carries_on_bit_for_bit():
    first, second, other = (
        ARCPO("MlpPolicy", acrobots(), [2, 2], seed=seed).learn(2000) for seed in (0, 0, 1)
    )
    second.save("model")
    second = ARCPO.load("model", acrobots())
    for model in first, second, other:
        model.learn(2000, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(first), weights(second))
    np.testing.assert_array_equal(first.output_policy.weights, second.output_policy.weights)
    assert (first.multipliers == second.multipliers).all() and first.multipliers.any()
    assert (weights(first) != weights(other)).any()
    first.save("model")
    observations = np.random.default_rng(0).normal(size=(200, 6)).astype(np.float32)
    actions = [
        model.predict(observations, deterministic=True)[0] for model in (ARCPO.load("model"), first, other)
    ]
    assert (actions[0] == actions[1]).all() and (actions[0] != actions[2]).any()


def test_a_native_vector_env_builds_no_info_for_each_env(monkeypatch):
    monkeypatch.setattr(VecEnvAdapter, "infos_of", lambda *_: pytest.fail("looped over envs"))
    assert ARCPO("MlpPolicy", acrobots()).learn(1000, CheckpointCallback(10**6, ".")).num_timesteps >= 1000


def test_callbacks_see_steps_and_can_stop_training():
    class Stop(BaseCallback):
        def _on_step(self):
            assert len(self.locals["infos"][7]["cost"]) == 2
            return self.n_calls < 5

    assert ARCPO("MlpPolicy", acrobots()).learn(10_000, Stop()).num_timesteps == 40


@pytest.mark.parametrize(
    ("policy", "observations"),
    [
        ("MlpPolicy", spaces.Box(0, 1, (2, 3))),
        ("MlpPolicy", spaces.MultiDiscrete([2, 3])),
        ("MultiInputPolicy", spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 1, (2,)))),
        ("CnnPolicy", spaces.Box(0, 255, (36, 36, 1), np.uint8)),
    ],
)
def test_other_observations_train_and_their_policy_is_saved(policy, observations):
    env = Spaces(observations, spaces.MultiDiscrete([2, 3]))
    ARCPO(policy, env, n_steps=40, cg_steps=1, seed=0).learn(80).output_policy.save("policy")
    assert env.action_space.contains(load_policy("policy").predict(observations.sample())[0])
    assert evaluate(load_policy("policy"), env, 2).mean_costs.tolist() == [10, 0]


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_output_policy_carries_its_normalisation(wrapped):
    env = VecNormalize(VecEnvAdapter(acrobots())) if wrapped else acrobots()
    model = ARCPO("MlpPolicy", env, [2, 2], seed=0, dual="pdo").learn(1000)
    model.controller = None  # so that the output is the policy as it stands
    model.policy.action_net.bias.data[:] = 0
    model.policy.action_net.weight.data.normal_()  # so that the action depends on the observation
    raw = observe(np.random.default_rng(0).normal(0, 0.2, (300, 4)))
    expected = model.predict(env.normalize_obs(raw) if wrapped else raw, deterministic=True)[0]
    model.output_policy.save("policy")
    np.testing.assert_array_equal(load_policy("policy").predict(raw, deterministic=True)[0], expected)
    assert len(set(expected)) > 1


def test_a_policy_that_names_a_class_loads_only_if_it_is_trusted():
    class Own(torch.nn.ELU):
        pass

    ARCPO("MlpPolicy", Budget(), policy_kwargs={"activation_fn": Own}).output_policy.save("policy")
    with pytest.raises(StorageError, match="trusted"):
        load_policy("policy")
    assert load_policy("policy", trusted=[Own]).weights.tolist() == [1]


@pytest.mark.slow
def test_memory_stays_flat_on_a_run_ten_times_as_long():
    model = ARCPO("MlpPolicy", acrobots(), seed=0, n_steps=30, round_steps=1, max_members=8).learn(3000)
    held = []
    tracemalloc.start()
    for steps in 4000, 40_000:
        model.learn(steps)
        sys._clear_type_cache()  # it keeps up to 4,096 of the names that NumPy looks up
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < 1.5 * held[0] and len(model.output_policy.members) <= 8 + 4


def test_mistakes_are_named():
    with pytest.raises(CostError, match=r"3 values but info.*2 \(first_link, second_link\)"):
        ARCPO("MlpPolicy", acrobots(), [1, 2, 3]).learn(10)
    with pytest.raises(ValueError, match="did you mean 'gamma'"):
        ARCPO("MlpPolicy", Budget(), gama=0.9)
    with pytest.raises(CostError, match="no cost_limits"):
        ARCPO("MlpPolicy", gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="its own multipliers"):
        ARCPO("MlpPolicy", Budget()).learn(10, ARCPOCallback())
