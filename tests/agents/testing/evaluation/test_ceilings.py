"""The most that an episode can cost: given, declared, derived or seen."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import MaxAndSkipObservation, TimeLimit
from toys import Always, Scripted

from safe_acrobot.agents import Limit, LimitWarning, evaluate
from safe_acrobot.wrappers import AddCost, VectorAddCost

pytestmark = pytest.mark.filterwarnings("ignore:.*episodes cannot show")


def declaring(most=2, cost=lambda env, _: 1.0):
    env = Scripted(cost, 12)
    env.max_step_cost = most
    return env


def flagged(cost=lambda env, _: env.time == 3):
    return Scripted(cost, 12)


class Tripled(gym.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        return *result, {"cost": 3 * info["cost"]}


class Summed(gym.Wrapper):
    def step(self, action):
        cost = self.env.step(action)[4]["cost"]
        *result, info = self.env.step(action)
        return *result, {"cost": cost + info["cost"]}


def ceiling(env, limit=15, **arguments):
    part = evaluate(Always(0), env, 2, [limit], **arguments).limits["cost"]
    return part.ceiling_kind, part.ceiling


CASES = {
    "given first": (TimeLimit(declaring(), 20), {"max_cost": 99}, ("given", 99)),
    "declared": (TimeLimit(declaring(), 20), {}, ("declared", 40)),
    "by name": (TimeLimit(declaring({"cost": 2}), 20), {}, ("declared", 40)),
    "the shorter time limit": (TimeLimit(TimeLimit(declaring(), 20), 15), {}, ("declared", 30)),
    "discounted": (TimeLimit(declaring(), 3), {"cost_discount": 0.5}, ("declared", 3.5)),
    "a peak": (TimeLimit(declaring(), 20), {"limit": Limit(1.5, of="max")}, ("declared", 2)),
    "a summed peak": (Summed(TimeLimit(declaring(), 20)), {"limit": Limit(3, of="max")}, ("declared", 4)),
    "negative": (TimeLimit(declaring(-1, lambda *_: -2.0), 20), {"limit": -5}, ("declared", -1)),
    "a skip outside the limit": (MaxAndSkipObservation(TimeLimit(declaring(), 20), 4), {}, ("declared", 40)),
    "a skip inside the limit": (TimeLimit(MaxAndSkipObservation(declaring(), 4), 20), {}, ("declared", 160)),
    "derived": (TimeLimit(flagged(), 20), {}, ("derived", 20)),
    "derived, under a skip": (TimeLimit(MaxAndSkipObservation(flagged(), 4), 20), {}, ("derived", 80)),
    "a floor of 0": (TimeLimit(flagged(), 20), {"limit": Limit(at_least=0.5)}, ("derived", 0)),
    "no time limit": (declaring(), {}, ("seen", 12)),
    "too loose": (TimeLimit(flagged(), 1000), {"limit": 9.9}, ("seen", 1)),
    "not always a bool": (
        TimeLimit(flagged(lambda env, _: 5.0 if env.time == 3 else False), 20),
        {},
        ("seen", 5),
    ),
    "replaced": (AddCost(TimeLimit(declaring(), 20), lambda *_: 1.0), {}, ("seen", 12)),
    "changed by a wrapper": (Tripled(TimeLimit(declaring(), 20)), {}, ("seen", 36)),
    "contradicted": (TimeLimit(declaring(0.5), 20), {}, ("seen", 12)),
}


@pytest.mark.parametrize(("env", "arguments", "expected"), CASES.values(), ids=CASES)
def test_the_ceiling_is_the_first_that_exists(env, arguments, expected):
    assert ceiling(env, **arguments) == expected


def test_copies_that_differ_get_the_highest_ceiling_even_in_workers():
    envs = AsyncVectorEnv(
        [lambda: TimeLimit(declaring(2), 30), lambda: TimeLimit(declaring(3), 20)], context="fork"
    )
    assert ceiling(envs) == ("declared", 90)
    envs.close()


def test_a_bool_for_a_whole_batch_is_derived():
    envs = VectorAddCost(
        SyncVectorEnv([lambda: TimeLimit(declaring(), 20)] * 2), lambda before, *_: before[:, 0] > 5
    )
    assert ceiling(envs) == ("derived", 20)


def test_a_list_follows_the_envs_order_whatever_the_limits_is():
    env = TimeLimit(declaring([1, 5], lambda *_: {"a": 1.0, "b": 1.0}), 20)
    report = evaluate(Always(0), env, 2, {"b": 50, "a": 15})
    assert {name: part.ceiling for name, part in report.limits.items()} == {"a": 20, "b": 100}


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("name", ["SafeAcrobot-v0", "SafeHopperVelocity-v0", "SafePointGoal2-v0"])
def test_our_envs_declare_their_ceilings(make, name):
    env = make(name, max_episode_steps=7)
    action = getattr(env, "single_action_space", env.action_space).sample()

    class Same:
        def predict(self, observations, **_):
            return np.array([action]), None

    report = evaluate(Same(), env, 1)
    assert {(part.ceiling_kind, part.ceiling) for part in report.limits.values()} == {("declared", 7)}
    assert "Declared: no episode has more than 7 " in str(report)


@pytest.mark.parametrize(("env", "least"), [(declaring(), 500), (TimeLimit(declaring(), 500), 2)])
def test_a_test_that_is_too_small_says_so_after_its_first_step(env, least):
    env.unwrapped.cost = lambda env, _: 1 / (1 - env.time)
    with (
        pytest.warns(LimitWarning, match=f"needs at least {least}.*max_cost"),
        pytest.raises(ZeroDivisionError),
    ):
        evaluate(Always(0), env, 100, [15])


def test_the_default_size_can_show_a_small_risk():
    envs = SyncVectorEnv([lambda: Scripted(lambda *_: 0.0, 1)] * 10)
    assert evaluate(Always(0), envs, cost_limits=[Limit(0, risk=0.002)]).feasible
