import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv
from toys import Always, Budget, many

from safe_acrobot.agents import OutputPolicy, certify, evaluate
from safe_acrobot.agents.output_policy.actors import Blueprint
from safe_acrobot.agents.report.bounds import upper_bounds


def arms(weights):
    """Members that each pull one of Budget's arms."""
    members = [
        {"mlp": {"parameters": np.float32([0, 0, 0, *99 * row]), "sizes": [1, 3], "activation": 1}}
        | {"extra": np.zeros(0), "normalization": {}, "round": arm}
        for arm, row in enumerate(np.eye(3))
    ]
    return OutputPolicy(Blueprint(Budget.observation_space, Budget.action_space), members, weights)


@pytest.mark.parametrize("episodes", [20, 300])
@pytest.mark.parametrize(
    "law",
    [
        stats.norm(50, 20),
        stats.bernoulli(0.01),
        stats.bernoulli(0.3),
        stats.poisson(0.2),
        stats.expon(),
        stats.lognorm(1),
    ],
)
def test_a_policy_just_over_its_limit_is_certified_at_most_one_time_in_twenty(law, episodes):
    samples, limit = (
        law.rvs((2000, episodes, 1), random_state=0).astype(float),
        np.array([law.mean() * 0.9999]),
    )
    worst = law.rvs((1000, 1), random_state=1).max(0)  # as training would have seen
    assert np.mean([upper_bounds(costs, limit, worst) <= limit for costs in samples]) <= 0.05


def test_the_bounds_hold_jointly_and_are_not_much_wider_than_students():
    samples = np.random.default_rng(0).normal(50, 10, (2000, 400, 5))
    bounds = np.array([upper_bounds(costs, np.full(5, 50.0)) for costs in samples])
    assert (bounds < 50).any(1).mean() <= 0.05
    assert bounds.mean() - 50 < 1.2 * stats.norm.isf(0.01) * 10 / 20


def test_a_whole_certificate_seldom_passes_a_policy_just_over_its_limit():
    policy, env = arms([0.7, 0.3, 0]), many(length=1)
    assert np.mean([evaluate(policy, env, 60, [0.299, np.inf], seed).feasible for seed in range(300)]) <= 0.05


def test_one_episode_proves_nothing():
    assert not evaluate(Always(0), Budget(), 1).feasible


def test_the_mixture_is_reweighted_to_the_optimum_less_a_margin():
    policy, report = certify(arms([0, 1, 0]), many(count=16, length=1), 20_000, [0.3, 0.4], seed=0)
    assert (
        policy.weights == pytest.approx([0.3, 0.3, 0.4], abs=0.03) and (policy.weights[1:] < [0.3, 0.4]).all()
    )
    assert report.feasible and report.episodes == sum(member.episodes for member in report.members) == 20_000
    assert [member.mean_costs.tolist() for member in report.members] == [[0, 0], [1, 0], [0, 1]]
    assert report.share_over_limit == pytest.approx(report.mean_costs)


def test_no_episode_is_played_twice():
    class Marked(Budget):
        def reset(self, **arguments):
            result = super().reset(**arguments)
            marks.append(self.np_random.random())
            return result

    marks = []
    certify(arms([1, 0, 0]), many(Marked, 2), 40, seed=0)
    assert len(set(marks)) == len(marks) > 100


def test_an_env_keeps_its_member_until_its_episode_starts_again():
    policy, observations = arms([0.2, 0.5, 0.3]), np.ones((4000, 1), np.float32)
    policy.set_random_seed(0)
    first, state = policy.predict(observations)
    second, _ = policy.predict(observations, state, np.arange(4000) >= 2000)
    assert np.bincount(first) / 4000 == pytest.approx([0.2, 0.5, 0.3], abs=0.03)
    assert (first == second)[:2000].all() and (first == second)[2000:].mean() == pytest.approx(0.38, abs=0.04)


def test_short_episodes_are_not_favoured():
    env = DummyVecEnv([lambda: Budget(length=1), lambda: Budget(length=99)])
    assert evaluate(Always(1), env, 10).mean_return == 50


def test_doing_nothing_on_the_acrobot_is_feasible_and_scores_nothing():
    report = evaluate(Always(1), gym.make_vec("SafeAcrobot-v0", 20), 20, seed=0)
    assert (report.feasible, report.mean_return, report.cost_names) == (
        True,
        0,
        ("first_link", "second_link"),
    )


def test_the_discount_applies_to_costs():
    report = evaluate(Always(1), Budget(length=3), 2, cost_discount=0.5)
    assert (report.mean_return, report.mean_costs[0]) == (3, 1.75)
