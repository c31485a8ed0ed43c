"""What training or any test has seen counts in every later test."""

import gymnasium as gym
import numpy as np
import pytest
from known import Arms, arms
from stable_baselines3 import PPO
from toys import Scripted

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, certify, evaluate, load_policy
from safe_acrobot.wrappers import CostError

pytestmark = pytest.mark.filterwarnings("ignore::safe_acrobot.agents.LimitWarning")


def crash_at(step):
    """One env, whose one-step episodes cost nothing but for that one."""
    env = Arms(lambda rng, arm: (arm, [1000.0 * (env.played == step)]), 2, 1)
    return env


def calm():
    return Arms(lambda rng, arm: (arm, 0.0 * arm), 2)


def worst(policy, env=None, **arguments):
    return evaluate(policy, env or calm(), 8, [1], **arguments).limits["cost"].worst


@pytest.mark.parametrize(("step", "expected"), [(300, 0), (700, 1000)])
def test_the_last_half_of_training_counts_in_every_file_and_whichever_snapshot_is_chosen(step, expected):
    agent = ARCPO("MlpPolicy", crash_at(step), [1], n_steps=50, seed=0).learn(1000)
    agent.save("agent")
    policy = ARCPO.load("agent").output_policy
    last = policy.reweighted(np.eye(len(policy.weights))[-1])
    assert not any(last.members[0].worst.values())
    last.save("policy")
    assert worst(load_policy("policy")) == worst(last, deterministic=True) == expected


def test_a_crash_in_one_test_counts_in_the_next_of_any_policy_from_the_same_run():
    agent = ARCPO("MlpPolicy", calm(), [1], n_steps=50, seed=0).learn(800)
    assert worst(agent.output_policy) == 0
    certify(agent.output_policy, crash_at(5), 8)
    agent.save("agent")
    assert worst(agent.output_policy) == worst(agent) == worst(ARCPO.load("agent").output_policy) == 1000


def test_a_stock_models_file_carries_its_tests():
    model = PPO("MlpPolicy", Scripted(lambda *_: 0.0, 1), n_steps=32, batch_size=32).learn(
        32, ARCPOCallback([1])
    )
    worst(model, crash_at(5))
    model.save("model")
    assert worst(PPO.load("model")) == 1000


def test_a_limit_of_zero_remembers_the_policys_own_costs_alone():
    both = arms([0.5, 0.5])
    crashed, other = (both.reweighted(weights) for weights in np.eye(2))
    evaluate(crashed, crash_at(5), 8, [0])
    assert [evaluate(policy, calm(), 500, [0]).feasible for policy in (crashed, other)] == [False, True]


def limited(steps, **keywords):
    return gym.make("toys:Budget-v0", max_episode_steps=steps, length=99, **keywords)


@pytest.mark.parametrize(
    ("later", "starts_again"), [((50, {}), False), ((5, {}), True), ((50, {"cost": 0.1}), True)]
)
def test_the_record_starts_again_only_when_training_moves_to_another_env(later, starts_again):
    agent = ARCPO("MlpPolicy", limited(50), [99, 99], n_steps=200, seed=0).learn(2000)
    agent.set_env(limited(later[0], **later[1]))
    policy = agent.learn(200, reset_num_timesteps=False).output_policy
    assert (max(policy.setup.record.worst().values()) <= 5) == starts_again
    if starts_again:
        certify(policy, limited(later[0], **later[1]), 4, [99, 99], max_cost=[5, 5])


def test_a_test_on_another_env_inherits_the_record_and_leaves_it_alone():
    policy = ARCPO("MlpPolicy", limited(20), [99, 99], n_steps=200, seed=0).learn(1000).output_policy

    def first(env, **arguments):
        return evaluate(policy, env, 4, [99, 99], 0, **arguments).limits["cost_0"].worst

    before = first(limited(20))
    assert first(limited(2)) == before < first(limited(90)) and first(limited(20)) == before
    first(limited(2), max_cost=[2, 2])
    with pytest.raises(CostError, match="recorded"):
        first(limited(20), max_cost=[2, 2])


class Road(Scripted):
    crashes = False

    def __init__(self):
        super().__init__(lambda env, _: float(env.crashes and env.np_random.random() < 0.1), 1)


gym.register("Road-v0", Road)


@pytest.mark.parametrize("crashes_in", ["train", "evaluate", None])
def test_export_knows_what_the_runs_tests_saw(cli, monkeypatch, crashes_in):
    words = "train --env Road-v0 --algo a2c --limits 0 --steps 1 --set n_steps=1 --set episodes=500 --out run"
    for command in words, "evaluate run":
        monkeypatch.setattr(Road, "crashes", command.startswith(str(crashes_in)))
        cli(*command.split())
    monkeypatch.setattr(Road, "crashes", False)
    assert cli("export", "run", "--sample", "--out", "policy.onnx").status == (3 if crashes_in else 0)


@pytest.mark.parametrize("risk", [0.05, 0.002])
def test_training_aims_where_a_test_of_the_default_size_passes(risk):
    agent = ARCPO("MlpPolicy", calm(), [Limit(0, risk=risk)], n_steps=50, seed=0).learn(4000)
    env = Arms(lambda rng, arm: (arm, rng.random(len(arm)) < agent.latest["target/cost"]), 2, 500)
    passed = np.mean([evaluate(agent, env, seed=seed).feasible for seed in range(60)])
    assert passed > 0.7 and agent.latest["target/cost"] >= 0.29 * risk


@pytest.mark.parametrize(("gain", "members"), [(0.01, 1), (5, 2)])
def test_certify_prefers_one_network_that_is_as_good_within_noise(gain, members):
    env = Arms(lambda rng, arm: (rng.normal(gain * arm, 1), 2.0 * arm), 2)
    chosen = [certify(arms([0.5, 0.5]), env, 500, [1], seed)[0] for seed in range(9)]
    assert np.median([len(policy.members) for policy in chosen]) == members
