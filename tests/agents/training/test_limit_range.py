import numpy as np
import pytest
from stable_baselines3 import PPO
from suite import offer_envs
from toys import Budget, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, OffPolicyARCPO, certify, tradeoff
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.training.constrained.limit_range import LimitRange
from safe_acrobot.wrappers import VecEnvAdapter

RANGE = {"cost": (3, 12)}


def best_return(limit):
    """Of taking the best `limit` of 20 offers that are uniform from 0 to 1."""
    return limit * (1 - limit / 40)


def with_callback():
    settings = {"n_steps": 40, "batch_size": 320, "n_epochs": 4, "learning_rate": 5e-3, "gamma": 0.5}
    model = PPO(
        "MlpPolicy", VecEnvAdapter(offer_envs.Offers(16)), policy_kwargs={"net_arch": [8]}, seed=0, **settings
    )
    model.learn(100_000, callback := ARCPOCallback([6], limit_range=RANGE))
    return callback


@pytest.mark.parametrize(
    "train",
    [
        lambda: ARCPO("MlpPolicy", offer_envs.Offers(16), [6], limit_range=RANGE, seed=0).learn(200_000),
        lambda: OffPolicyARCPO(
            "MlpPolicy",
            offer_envs.Offers(4),
            [6],
            limit_range=RANGE,
            policy_kwargs={"net_arch": [32, 32]},
            updates_per_step=0.3,
            seed=0,
        ).learn(24_000),
        with_callback,
    ],
)
@pytest.mark.slow
def test_one_run_covers_the_range_and_certifies_anywhere_in_it(train):
    policy = train().output_policy
    curve = tradeoff(policy, offer_envs.Offers(100), episodes=6000, seed=0)
    limits = np.linspace(3.5, 11, 6)
    fractions = np.interp(limits, curve.limits, curve.returns, left=0) / best_return(limits)
    assert fractions.min() > 0.9 and np.median(fractions) > 0.95, fractions
    for limit in 4, 10:
        _, report = certify(policy, offer_envs.Offers(100), cost_limits=[limit], seed=0)
        assert report.feasible and report.mean_return > 0.8 * best_return(limit)


@pytest.mark.parametrize(
    ("limit", "ends", "first", "last"),
    [
        (5, (2, 8), Limit(11), Limit(2)),
        (Limit(at_least=0, of="min"), (-1, 3), Limit(at_least=-3, of="min"), Limit(at_least=3, of="min")),
        (Limit(7, risk=0.1), (0.125, 0.5), Limit(7, risk=0.6875), Limit(7, risk=0.125)),
    ],
)
def test_training_goes_from_past_the_loose_end_to_the_tight_one_and_other_limits_stay(
    limit, ends, first, last
):
    sweep = LimitRange.checked({"b": ends}, None)
    found = [sweep.limits_at(progress, Limits([1, limit]), ["a", "b"]).each for progress in (0, 1)]
    assert found[0] == (Limit(1), first) and found[1][0] == Limit(1)
    assert found[1][1].table() == pytest.approx(last.table())


@pytest.mark.parametrize(
    ("limits", "given", "says"),
    [
        ([3, 4], {"cost_0": (5, 5)}, "is empty"),
        ([3, 4], (1, 5), "one cost's name and its two ends"),
        ([3, 4], {"cost_9": (1, 5)}, "unknown cost in limit_range"),
        ({"a": 3, "b": Limit(4, risk=0.1)}, {"b": (1, 5)}, "risk is a probability"),
    ],
)
def test_a_range_that_makes_no_sense_is_refused(limits, given, says):
    with pytest.raises(ValueError, match=says):
        ARCPO("MlpPolicy", many(Budget), limits, limit_range=given).learn(100)


def test_the_range_is_saved_with_the_agent_and_the_callback():
    ARCPO("MlpPolicy", Budget(), limit_range={"cost_0": (1, 5)}).save("agent")
    agent = ARCPO.load("agent", Budget()).learn(2000)
    assert agent.latest["limit/cost_0"] == pytest.approx(1) and agent.output_policy.cost_limits == [3, 4]
    ARCPOCallback(limit_range={"cost_0": (1, 5)}).save("callback")
    PPO("MlpPolicy", Budget(), n_steps=64).learn(128, callback := ARCPOCallback.load("callback"))
    assert callback.latest["limit/cost_0"] == pytest.approx(1)
