import json
import sys
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from known import Arms, arms
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize
from tabular_problems import published
from toys import Budget, Spaces, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, LimitWarning, certify, load_policy
from safe_acrobot.agents.certificate.distil import Visits, blend, distil
from safe_acrobot.agents.exact.dynamics import Dynamics

FLAT, IMAGE = spaces.Box(-50, 90, (3,)), spaces.Box(0, 255, (36, 36, 3), np.uint8)
DICT = spaces.Dict(place=FLAT, gear=spaces.Discrete(3))
CHOICE, DIALS = spaces.Discrete(3), spaces.Box(np.float32([-1, 0]), np.float32([2, 0.5]))
ON, OFF = {"n_steps": 20}, {"buffer_size": 50, "learning_starts": 20, "batch_size": 8, "train_freq": 10}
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
def test_the_policy_its_graph_and_an_sb3_copy_act_alike(algorithm, observations, actions, normalized):
    shape, env = (observations, actions, normalized), Spaces(observations, actions)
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
    ours, theirs = policy.predict(seen)[0], played("policy.onnx", seen)
    np.testing.assert_allclose([theirs.mean(0), theirs.std(0)], [ours.mean(0), ours.std(0)], atol=0.03)
    assert ours.std() > 0.05


@pytest.mark.parametrize(
    ("algorithm", "name", "says"),
    [(RecurrentPPO, "MlpLstmPolicy", "recurrent"), (MaskablePPO, "MlpPolicy", "masks")],
)
def test_what_cannot_be_exported_gets_one_line_and_leaves_the_old_file(algorithm, name, says):
    algorithm(name, Budget(), n_steps=8, batch_size=8, n_epochs=1).learn(8, callback := ARCPOCallback())
    Path("policy.onnx").write_text("old")
    with pytest.raises(ValueError, match=says) as error:
        callback.output_policy.export("policy.onnx")
    assert "\n" not in str(error.value) and [path.read_text() for path in Path().iterdir()] == ["old"]


def test_a_mixture_is_refused_with_the_way_out_and_so_is_a_missing_extra(monkeypatch):
    with pytest.raises(ValueError, match="single=True"):
        arms([0.5, 0.5]).export("policy.onnx")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ValueError, match="pip install"):
        arms([1, 0]).export("policy.onnx")


def test_a_model_of_another_shape_is_left_as_it_was():
    policy, model = trained(PPO, FLAT, CHOICE, False), PPO("MlpPolicy", Spaces(FLAT, CHOICE))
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
def test_play_that_nothing_tested_is_warned_of_once(weights, arguments, says):
    policy = arms(weights)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(9):
            policy.predict(np.ones(1), **arguments)
    assert [each.category for each in caught] == [LimitWarning] * len(says)
    assert all(text in str(each.message) for text, each in zip(says, caught, strict=True))


def test_the_single_policy_is_the_best_within_the_limit():
    env = Arms(lambda rng, arm: (arm, rng.normal(arm, 0.1)), 4)
    policy, report = certify(arms(np.full(4, 0.25)), env, 80, [2.5], 0, single=True, deterministic=True)
    assert report.feasible and report.mean_return == 2 and policy.predict(np.ones(1))[0] == 2


@pytest.mark.whole_distillation
def test_the_distilled_policy_has_the_mixtures_exact_value_and_costs():
    problem, rng, states = published(), np.random.default_rng(0), np.arange(20)
    agent, dynamics, members = (
        ARCPO("MlpPolicy", many(problem.to_gymnasium), [-2], seed=0),
        Dynamics(problem),
        [],
    )
    for limit in -4, np.inf:
        agent.cost_limits = [limit]
        members.append(agent.learn(4000, reset_num_timesteps=False).output_policy.members[-1])
    policy, weights = agent.output_policy.with_members(members, np.full(2, 0.5)), np.full(2, 0.5)

    def occupancy(member):
        drawn = (
            policy.with_members([member], np.ones(1)).predict(np.repeat(states, 20_000))[0].reshape(20, -1)
        )
        return dynamics.occupancy(np.array([(drawn == action).mean(1) for action in range(5)]))

    visits, occupancies = Visits(policy, rng), list(map(occupancy, members))
    for index, own in enumerate(occupancies):
        visits.watch(
            rng.choice(20, 20_000, p=own.sum(0) / own.sum()), np.full(20_000, index), np.ones(20_000, bool)
        )
    student = distil(policy, members, blend(members, weights), visits, weights)
    found, wanted = (np.hstack(dynamics.totals(own)) for own in (occupancy(student), np.mean(occupancies, 0)))
    assert found == pytest.approx(wanted, rel=0.02)
    assert dynamics.totals(occupancies[0])[1] != pytest.approx(wanted[1:], rel=0.05)
