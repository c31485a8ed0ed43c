import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import DQN, PPO
from suite.tasks import TASKS
from toys import Always, Scripted, many, paid

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, certify, evaluate, load_policy
from safe_acrobot.agents.constraints.episodes import EpisodeTracker
from safe_acrobot.agents.constraints.limits import Limits

NUMBERS = {"sum": np.sum, "mean": np.mean, "max": np.max, "min": np.min, "last": lambda costs: costs[-1]}
MIXED = {"a": 5, "b": Limit(0, risk=0.1), "c": Limit(0.5, of="max"), "d": Limit(at_least=0.3, of="last")}


@given(
    st.lists(st.lists(st.integers(-9, 9), min_size=1, max_size=6), min_size=1, max_size=4), st.integers(1, 7)
)
@pytest.mark.slow
def test_an_episodes_number_does_not_depend_on_how_its_steps_are_batched(episodes, batch):
    signals = np.repeat(np.concatenate(episodes).astype(float)[:, None, None], 6, 2)
    ended = np.concatenate([np.arange(len(costs)) == len(costs) - 1 for costs in episodes])[:, None]
    tracker = EpisodeTracker(Limits([Limit(0, of=kind) for kind in NUMBERS]).kinds, 1.0)
    parts = [tracker.add(signals[t : t + batch], ended[t : t + batch]) for t in range(0, len(ended), batch)]
    expected = [[number(costs) for number in NUMBERS.values()] for costs in episodes]
    np.testing.assert_allclose(np.concatenate([part.finished.costs for part in parts]), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({}, "neither"),
        ({"at_most": 1, "at_least": 0}, "both"),
        ({"at_most": 1, "of": "peak"}, "sum, mean, max, min, last; found 'peak'"),
        ({"at_most": 1, "risk": 5}, "for 5%, write 0.05"),
        ({"at_most": 1, "risk": 0}, "never happens"),
        ({"at_most": "1"}, "must be a number"),
        ({"at_most": 1, "rsik": 0.1}, "did you mean 'risk'"),
    ],
)
def test_a_bad_limit_is_named_before_any_training(arguments, says):
    with pytest.raises(ValueError, match=says):
        ARCPOCallback({"heat": arguments})


def test_a_limit_that_says_the_same_as_a_number_trains_to_the_same_bits():
    runs = [
        ARCPO("MlpPolicy", many(), limits, seed=0).learn(2000) for limits in ([3, 4], [Limit(3), Limit(4)])
    ]
    np.testing.assert_array_equal(*(run.policy.parameters_to_vector() for run in runs))


@pytest.mark.parametrize("algorithm", [ARCPO, PPO, DQN])
@pytest.mark.slow
def test_mixed_kinds_are_trained_logged_saved_and_certified(algorithm):
    def make():
        return Scripted(lambda env, action: dict.fromkeys("dcba", paid(env, action)))

    if algorithm is ARCPO:
        lagrangian = ARCPO("MlpPolicy", make(), MIXED, seed=0).learn(600)
    else:
        small = {"n_steps": 100, "batch_size": 100, "n_epochs": 1} if algorithm is PPO else {"train_freq": 50}
        algorithm("MlpPolicy", make(), seed=0, **small).learn(600, lagrangian := ARCPOCallback(MIXED))
    assert [lagrangian.latest[f"limit/{name}"] for name in MIXED] == [5, 0.1, 0.5, 0.3]
    assert lagrangian.latest["multiplier/b"] > 0
    lagrangian.save("duals"), lagrangian.output_policy.save("policy")
    np.testing.assert_array_equal(
        type(lagrangian).load("duals").controller.penalty_weights, lagrangian.controller.penalty_weights
    )
    report = certify(load_policy("policy"), make(), 50, seed=0)[1]
    assert report.limits["d"].limit == MIXED["d"] and not report.feasible  # b and d cannot both hold


def test_each_kind_is_measured_on_signed_costs():
    env = Scripted(lambda env, _: [[2, -5, 3, -1][env.time]] * 5, 4)
    report = evaluate(Always(0), env, 500, [Limit(0, of=kind) for kind in NUMBERS])
    assert report.mean_costs.tolist() == [-1, -0.25, 3, -5, -1]
    assert [result.met for result in report.limits.values()] == [True, True, False, True, True]


@pytest.mark.parametrize("kind", ["Peak", "Final value"])
@pytest.mark.slow
def test_the_agent_comes_close_to_a_known_optimum(kind):
    task = TASKS[kind]
    policy = ARCPO("MlpPolicy", task.make(16), task.limits, seed=0).learn(80_000).output_policy
    report = certify(policy, task.make(32), 1000, seed=0)[1]
    assert report.feasible and report.mean_return > 0.85 * task.optimum
