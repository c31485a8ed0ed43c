"""Word during training."""

import warnings

import numpy as np
import pytest
from stable_baselines3 import A2C
from toys import Scripted, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, LimitWarning, OffPolicyARCPO
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.training.controller.watch import Watch


def messages(returns, costs, noise=0.5):
    """For a run of 100 rounds whose means follow these paths, under a limit of 10."""
    rng, watch = np.random.default_rng(0), Watch(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(100):
            means = [np.interp(step, np.linspace(0, 99, len(path)), path) for path in (returns, costs)]
            table = rng.normal(means, noise, (4, 2))
            watch.note_returns(table[:, 0])
            watch.add_round(table, step + 1, 100, ["heat"], Limits([10]), np.zeros(1, bool))
    return [str(warning.message) for warning in caught]


def test_a_limit_that_is_not_approached_is_named_once_and_early():
    (message,) = messages([0, 100], [30, 28])
    assert "after 40 steps" in message and "heat costs 29" in message and "Try more steps" in message


def test_a_collapse_is_reported_with_its_likely_cause():
    (message,) = messages([0, 100, 100, 5, 5, 5], [9, 9, 9, 0, 0, 0])
    assert "collapsed from 9" in message and "given up" in message


@pytest.mark.parametrize(
    ("returns", "costs", "noise"),
    [([0, 100, 70, 70], [40, 20, 9, 9], 0.5), ([0, 100], [40, 8], 0.5), ([5, 5], [10, 10], 8)],
)
def test_a_run_that_goes_well_or_is_only_noisy_hears_nothing(returns, costs, noise):
    assert messages(returns, costs, noise) == []


@pytest.mark.parametrize(
    "train",
    [
        lambda env: ARCPO("MlpPolicy", env, [1], n_steps=16).learn(1200),
        lambda env: OffPolicyARCPO("MlpPolicy", env, [1], updates_per_step=0.01).learn(1200),
        lambda env: A2C("MlpPolicy", env, n_steps=20).learn(1200, ARCPOCallback([1])),
    ],
)
def test_both_agents_and_the_callback_say_so(train):
    with pytest.warns(LimitWarning, match=r"after \d\d\d steps, training is not approaching"):
        train(many(Scripted, 2))
