"""A test's episodes are whole, finite and independent, as far as the data can show."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from known import Arms, arms
from stable_baselines3.common.vec_env import DummyVecEnv
from toys import Always, Scripted, many

from safe_acrobot.agents import Limit, certify, evaluate
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.testing.evaluation import independence

RISK = [Limit(0, risk=0.05)]


class Day(gym.Env):
    """One step. `draw(env)` gives what is seen and what it costs."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)
    day = 0
    kept = 0

    def __init__(self, draw, keeps_seed=False):
        self.draw = draw
        self.keeps_seed = keeps_seed

    def reset(self, *, seed=None, options=None):
        self.kept = self.kept if seed is None else seed
        super().reset(seed=self.kept if self.keeps_seed else seed)
        self.day += 1
        seen, self.cost = self.draw(self)
        self.seen = np.float32([seen])
        return self.seen, {}

    def step(self, action):
        return self.seen, 0.0, True, False, {"cost": self.cost}


DATA = np.random.default_rng(0).random(5000)
DEPENDENT = {
    "copies with the same data": (8, lambda env: (DATA[env.day], 0), "same sequence"),
    "the same, under sensor noise": (
        8,
        lambda env: (DATA[env.day] + env.np_random.normal(0, 0.1), 0),
        "same sequence",
    ),
    "the same rare crashes, unseen": (8, lambda env: (0, DATA[env.day] < 0.05), "same sequence"),
    "a short year, again and again": (1, lambda env: (DATA[env.day % 50], 0), "same order"),
    "a slow drift under noise": (1, lambda env: (0, env.day / 400 + env.np_random.normal()), "drift"),
    "crashes that come in spells": (1, lambda env: (0, DATA[env.day // 20] < 0.3), "independent"),
}


@pytest.mark.parametrize(("copies", "draw", "words"), DEPENDENT.values(), ids=DEPENDENT)
def test_episodes_whose_order_matters_are_refused(copies, draw, words):
    with pytest.raises(ValueError, match=f"{words}.*at random"):
        evaluate(Always(0), many(Day, copies, draw=draw), 1000, RISK, seed=0)


@pytest.mark.parametrize("chance", [0.5, 0.02])
def test_short_episodes_that_are_alike_by_chance_are_refused_as_seldom_as_is_claimed(chance, monkeypatch):
    """With the chance of a false alarm at 1, so that a bound that is too loose would show."""
    monkeypatch.setattr(independence, "FALSE_ALARM", 1.0)
    env = many(Day, 4, draw=lambda env: tuple(env.np_random.random(2) < chance))
    for seed in range(25):
        evaluate(Always(0), env, 80, [1], seed)


def test_members_that_differ_are_no_drift():
    env = Arms(lambda rng, arm: (arm, arm), 3, 2)
    assert evaluate(arms([0.3, 0.3, 0.4]), env, 1000, [9], seed=0).mean_costs[0] == pytest.approx(
        1.1, abs=0.1
    )


@pytest.mark.parametrize("seen", [lambda value: value, lambda value: 0])
def test_an_env_that_reuses_its_seed_gets_one_for_each_episode(seen):
    def draw(env):
        value = env.np_random.random()
        return seen(value), value > 0.7

    report = evaluate(Always(0), Day(draw, keeps_seed=True), 500, RISK, seed=0)
    assert report.mean_costs[0] == pytest.approx(0.3, abs=0.07)


def test_an_env_that_a_seed_sends_back_to_its_first_day_gets_none():
    class Rewinding(Day):
        def reset(self, *, seed=None, options=None):
            self.day = self.day if seed is None else 0
            return super().reset(seed=seed)

    report = evaluate(Always(0), Rewinding(lambda env: (0, DATA[env.day] < 0.3)), 500, RISK, seed=0)
    assert report.mean_costs[0] == pytest.approx(0.3, abs=0.07)


def test_a_native_batch_that_replays_its_seed_is_refused_but_one_that_differs_by_design_is_not():
    class Fixed(Arms):
        follows_seed = True

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.seen = np.float32(self.np_random.random((8, 1)) if self.follows_seed else DATA[:8, None])
            return self.seen, {}

    env = Fixed(lambda rng, arm: (arm, arm), 2)
    with pytest.raises(ValueError, match="replays the same start"):
        evaluate(Always(0), env, 200, RISK, seed=0)
    env.follows_seed = False
    assert evaluate(Always(0), env, 200, RISK, seed=0).feasible


def test_the_rows_of_a_batch_may_not_be_the_agents_of_one_world():
    env = Arms(lambda rng, arm: (arm, arm), 2)
    env.n_agents = 2  # each row is a whole game of two
    evaluate(Always(0), env, 80, RISK)
    env.n_agents = 8
    with pytest.raises(ValueError, match="share a world"):
        evaluate(Always(0), env, 80, RISK)


def test_identical_episodes_claim_no_confidence_and_need_as_much_evidence():
    report = evaluate(Always(0), Scripted(), 200, [Limit(20, risk=0.05)])
    assert report.feasible and report.identical
    assert "identical" in str(report) and "95%" not in str(report)
    with pytest.warns(UserWarning, match="cannot show"):
        assert not evaluate(Always(0), Scripted(), 20, [Limit(20, risk=0.05)]).feasible
    assert "95%" in str(evaluate(Always(0), Day(lambda env: (env.np_random.random(), 0)), 200, RISK))


@pytest.mark.parametrize("bad_time", [0, 4, 10])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_observation_that_is_not_finite_is_refused_wherever_it_comes(bad_time, value):
    def make():
        def change(seen):
            return {"x": np.where(seen == bad_time, value, seen)}

        return gym.wrappers.TransformObservation(
            Scripted(), change, spaces.Dict(x=Scripted.observation_space)
        )

    class Blind:
        def predict(self, observations, **_):
            return np.zeros(1, int), None

    with pytest.raises(ValueError, match="finite observations"):
        evaluate(Blind(), DummyVecEnv([make]), 1, [99])


class Door(Scripted):
    """Only action 1 leaves."""

    def step(self, action):
        return np.zeros(1, np.float32), -1.0, bool(action == 1), False, {"cost": 0.0}


def test_certify_drops_a_member_that_never_ends_an_episode_and_evaluate_refuses_it():
    policy = arms([0.5, 0.5])
    policy.setup = TrainingSetup(lengths=(1, 3))
    assert certify(policy, Door(), 60, RISK, seed=0)[0].rounds == [1]
    with pytest.raises(ValueError, match="10,000 steps, where this policy's others took at most 3"):
        evaluate(policy, Door(), 60, RISK, seed=0)
