import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from known import Arms, arms
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from tabular_problems import published
from toys import Scripted, Spaces, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, LimitWarning, certify, load_policy
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.policy.export.distillation import StateBuffer, average_parameters, distill

FLAT = spaces.Box(-50, 90, (3,))
IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)
DICT = spaces.Dict(place=FLAT, gear=spaces.Discrete(3))
CHOICE = spaces.Discrete(3)
DIALS = spaces.Box(np.float32([-1, 0]), np.float32([2, 0.5]))
ON = {"n_steps": 20}
OFF = {"buffer_size": 50, "learning_starts": 20, "batch_size": 8, "train_freq": 10}
SMALL = {ARCPO: ON, PPO: ON | {"batch_size": 40, "n_epochs": 2}, A2C: ON, SAC: OFF, TD3: OFF, DQN: OFF}
pytestmark = pytest.mark.filterwarnings("ignore:this policy has no certificate")


def built(algorithm, observations, actions, normalized, seed=0):
    observations.seed(seed)
    env = many(Spaces, 2, observation_space=observations, action_space=actions)
    name = (
        "CnnPolicy" if observations is IMAGE else "MultiInputPolicy" if observations is DICT else "MlpPolicy"
    )
    keys = ["place"] if observations is DICT else None
    env = VecNormalize(env, norm_obs_keys=keys, clip_obs=1.5) if normalized else env
    network = {"net_arch": [8]} | (
        {"features_extractor_kwargs": {"features_dim": 8}} if observations is IMAGE else {}
    )
    return algorithm(name, env, seed=seed, policy_kwargs=network, **SMALL[algorithm])


def trained(algorithm, *shape):
    model = built(algorithm, *shape)
    if algorithm is ARCPO:
        return model.learn(120).output_policy
    model.learn(120, callback := ARCPOCallback())
    return callback.output_policy


def batch_of(space, size):
    samples = [space.sample() for _ in range(size)]
    if space is DICT:
        return {key: np.array([sample[key] for sample in samples]) for key in space}
    return np.array(samples)


def played(path, observations):
    feed = observations if isinstance(observations, dict) else {"observation": observations}
    return onnxruntime.InferenceSession(path).run(["action"], feed)[0]


@pytest.mark.parametrize(
    ("algorithm", "observations", "actions", "normalized"),
    [
        (ARCPO, FLAT, DIALS, False),
        (ARCPO, DICT, spaces.MultiDiscrete([2, 3]), True),
        (ARCPO, spaces.Discrete(5), CHOICE, False),
        (PPO, FLAT, DIALS, True),
        (PPO, IMAGE, CHOICE, False),
        (A2C, DICT, spaces.MultiBinary(2), True),
        (SAC, FLAT, DIALS, True),
        (TD3, DICT, DIALS, False),
        (DQN, FLAT, CHOICE, True),
        (DQN, IMAGE, CHOICE, False),
    ],
)
@pytest.mark.slow
def test_the_policy_its_graph_and_an_sb3_copy_act_alike(algorithm, observations, actions, normalized):
    shape = (observations, actions, normalized)
    env = Spaces(observations, actions)
    policy, report = certify(trained(algorithm, *shape), env, 8, seed=0, single=True, deterministic=True)
    policy.save("policy"), load_policy("policy").export("policy.onnx")
    seen = batch_of(observations, 50)
    expected = policy.predict(seen)[0]
    np.testing.assert_allclose(played("policy.onnx", seen), expected, atol=1e-5)
    inside = onnxruntime.InferenceSession("policy.onnx").get_modelmeta().custom_metadata_map["report"]
    assert json.loads(inside)["summary"] == str(report) and len(policy.weights) == 1

    policy.copy_to(model := built(algorithm, *shape, seed=1))
    model.save("model")
    seen = model.get_vec_normalize_env().normalize_obs(seen) if normalized else seen
    for copy in model, algorithm.load("model"):
        np.testing.assert_allclose(copy.predict(seen, deterministic=True)[0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "actions"), [(ARCPO, CHOICE), (PPO, DIALS), (SAC, DIALS), (DQN, CHOICE)]
)
def test_a_sampling_graph_has_the_policys_distribution(algorithm, actions):
    policy = trained(algorithm, FLAT, actions, False)
    policy = policy.with_members(policy.members[-1:], np.ones(1))
    policy.export("policy.onnx")
    onnxruntime.set_seed(0), policy.set_random_seed(0)
    seen = np.ones((40_000, 3), np.float32)
    ours = policy.predict(seen)[0]
    theirs = played("policy.onnx", seen)
    np.testing.assert_allclose([theirs.mean(0), theirs.std(0)], [ours.mean(0), ours.std(0)], atol=0.03)
    assert ours.std() > 0.05


def last_member(algorithm, policy, env, **arguments):
    """Of a short run, with weights that are large enough for every input to matter."""
    model = algorithm(policy, env, n_steps=8, batch_size=8, n_epochs=1, seed=0, **arguments)
    for parameter in model.policy.parameters():
        parameter.data += 0.5 * torch.randn_like(parameter) * (parameter.ndim > 1)
    model.learn(16, callback := ARCPOCallback())
    policy = callback.output_policy
    return policy.with_members(policy.members[-1:], np.ones(1))


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize(
    ("actions", "sizes"),
    [(CHOICE, [3]), (spaces.MultiDiscrete([2, 3]), [2, 3]), (spaces.MultiBinary(2), [2, 2])],
)
def test_a_masked_graph_never_picks_a_masked_action(actions, sizes, deterministic):
    env = Spaces(FLAT, actions)
    env.action_masks = lambda: np.ones(sum(sizes), bool)
    policy = last_member(MaskablePPO, "MlpPolicy", env)
    policy, report = certify(policy, env, 4, seed=0, deterministic=deterministic)
    policy.export("policy.onnx")
    rng = np.random.default_rng(0)
    parts = [rng.permuted(np.tile(np.arange(size) > 0, (2000, 1)), axis=1) for size in sizes]
    inputs = {"observation": batch_of(FLAT, 2000), "action_masks": np.hstack(parts)}
    session = onnxruntime.InferenceSession("policy.onnx")
    chosen = session.run(["action"], inputs)[0].reshape(2000, -1)
    for allowed, column in zip(parts, chosen.T, strict=True):
        assert allowed[np.arange(2000), column].all()
    assert json.loads(session.get_modelmeta().custom_metadata_map["report"])["summary"] == str(report)
    if deterministic:
        expected = policy.predict(inputs["observation"], action_masks=inputs["action_masks"])[0]
        np.testing.assert_array_equal(chosen.ravel(), expected.ravel())


@pytest.mark.parametrize("layers", [1, 2])
def test_a_recurrent_graph_agrees_with_predict_over_episodes_that_start_at_different_times(layers):
    env = Spaces(spaces.Box(-1, 1, (3,)), spaces.Box(-9, 9, (2,)))
    network = {"lstm_hidden_size": 5, "n_lstm_layers": layers, "net_arch": [8]}
    policy = last_member(RecurrentPPO, "MlpLstmPolicy", env, policy_kwargs=network)
    policy = certify(policy, env, 4, seed=0, deterministic=True)[0]
    policy.export("policy.onnx")
    session = onnxruntime.InferenceSession("policy.onnx")
    state = np.zeros((4, session.get_inputs()[1].shape[1]), np.float32)
    memory = None
    for step in range(40):
        starts = step % np.array([7, 11, 13, 40]) == 0
        state[starts] = 0
        observations = batch_of(env.observation_space, 4)
        actions, state = session.run(["action", "next_state"], {"observation": observations, "state": state})
        expected, memory = policy.predict(observations, memory, starts)
        np.testing.assert_allclose(actions, expected, atol=1e-4)
    assert np.abs(expected - policy.predict(observations)[0]).max() > 0.01  # the state matters


class Braking(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return torch.where(observation > 5, -1.0, super()._predict(observation, deterministic))


class Branching(ActorCriticPolicy):
    def predict(self, observation, *arguments, **keywords):
        actions, state = super().predict(observation, *arguments, **keywords)
        return np.where(observation > 8, -1.0, actions), state


def clock():
    env = Scripted(actions=spaces.Box(-1, 1, (1,)))
    env.cost_limits = [99]
    return env


@pytest.mark.parametrize("deterministic", [False, True])
def test_a_safety_filter_in_the_policy_class_is_exported_with_it(deterministic):
    certify(last_member(PPO, Braking, clock()), clock(), 4, deterministic=deterministic)[0].export(
        "policy.onnx"
    )
    actions = played("policy.onnx", np.float32([[1]] * 50 + [[6]] * 50))
    assert (actions[50:] == -1).all()
    assert (actions[:50].std() > 1e-3) != deterministic


def test_a_difference_that_only_real_observations_show_gets_one_line_and_leaves_the_old_file():
    policy = certify(last_member(PPO, Branching, clock()), clock(), 4, deterministic=True)[0].reloaded()
    Path("policy.onnx").write_text("old")
    with pytest.raises(ValueError, match=r"4 of 40 observations.* override of predict") as error:
        policy.export("policy.onnx")
    assert "\n" not in str(error.value)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]
    with pytest.raises(ValueError, match="4 of 40 observations"):
        policy.copy_to(PPO("MlpPolicy", clock()))


def test_a_copy_explores_as_the_certified_policy_or_says_that_it_cannot():
    policy = trained(DQN, FLAT, CHOICE, False)
    policy = policy.with_members([replace(policy.members[-1], epsilon=0.4)], np.ones(1))
    policy.copy_to(model := built(DQN, FLAT, CHOICE, False))
    assert model.exploration_rate == 0.4
    policy = trained(TD3, FLAT, DIALS, False)
    noisy = replace(policy.members[-1], noise=(np.zeros(2), np.ones(2)))
    with pytest.warns(LimitWarning, match="action noise"):
        policy.with_members([noisy], np.ones(1)).copy_to(built(TD3, FLAT, DIALS, False))


def test_a_mixture_is_refused_with_the_way_out_and_so_is_a_missing_extra(monkeypatch):
    with pytest.raises(ValueError, match="single=True"):
        arms([0.5, 0.5]).export("policy.onnx")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ValueError, match="pip install"):
        arms([1, 0]).export("policy.onnx")


def test_a_model_of_another_shape_is_left_as_it_was():
    policy = trained(PPO, FLAT, CHOICE, False)
    model = PPO("MlpPolicy", Spaces(FLAT, CHOICE))
    before = model.policy.parameters_to_vector()
    with pytest.raises(ValueError, match="layers"):
        policy.with_members(policy.members[-1:], np.ones(1)).copy_to(model)
    assert (model.policy.parameters_to_vector() == before).all()


@pytest.mark.parametrize(
    ("weights", "arguments", "says"),
    [
        ([1, 0], {"deterministic": True}, ["deterministic=True"]),
        ([0.5, 0.5], {}, ["no state"]),
        ([1, 0], {}, []),
    ],
)
def test_a_use_that_nothing_tested_is_warned_of_once(weights, arguments, says):
    policy = arms(weights)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(9):
            policy.predict(np.ones(1), **arguments)
    assert [each.category for each in caught] == [LimitWarning] * len(says)
    assert all(text in str(each.message) for text, each in zip(says, caught, strict=True))


def test_the_single_policy_is_the_best_within_the_limit():
    env = Arms(lambda rng, arm: (arm, rng.normal(arm, 0.1)), 4)
    policy, report = certify(arms(np.full(4, 0.25)), env, 500, [2.5], 0, single=True, deterministic=True)
    assert report.feasible and report.mean_return == 2 and policy.predict(np.ones(1))[0] == 2


@pytest.mark.whole_distillation
def test_the_distilled_policy_has_the_mixtures_exact_value_and_costs():
    problem = published()
    rng = np.random.default_rng(0)
    states = np.arange(20)
    agent = ARCPO("MlpPolicy", many(problem.to_gymnasium), [-2], seed=0)
    dynamics = Dynamics(problem, problem.usable())
    members = []
    for limit in -4, np.inf:
        agent.cost_limits = [limit]
        members.append(agent.learn(4000, reset_num_timesteps=False).output_policy.members[-1])
    policy = agent.output_policy.with_members(members, np.full(2, 0.5))
    weights = np.full(2, 0.5)

    def occupancy(member):
        drawn = (
            policy.with_members([member], np.ones(1)).predict(np.repeat(states, 20_000))[0].reshape(20, -1)
        )
        return dynamics.occupancy(np.array([(drawn == action).mean(1) for action in range(5)]))

    buffer = StateBuffer(policy.batched, rng)
    occupancies = list(map(occupancy, members))
    for index, visits in enumerate(occupancies):
        buffer.on_step(
            rng.choice(20, 20_000, p=visits.sum(0) / visits.sum()),
            np.full(20_000, index),
            np.ones(20_000, bool),
        )
    student = distill(policy.spec, members, average_parameters(members, weights), buffer, weights)
    found, wanted = (
        np.hstack(dynamics.totals(visits)) for visits in (occupancy(student), np.mean(occupancies, 0))
    )
    assert found == pytest.approx(wanted, rel=0.02)
    assert dynamics.totals(occupancies[0])[1] != pytest.approx(wanted[1:], rel=0.05)


def test_load_policy_says_what_an_onnx_file_is():
    Path("policy.onnx").write_bytes(b"\x08\x09")
    with pytest.raises(ValueError, match="is an ONNX file"):
        load_policy("policy.onnx")


def test_a_saved_policy_loads_whatever_its_suffix():
    arms([0.25, 0.75]).save("policy.onnx")
    assert load_policy("policy.onnx").weights.tolist() == [0.25, 0.75]
