import gymnasium as gym
import numpy as np
import pytest
from known import Arms, arms
from scipy import optimize
from stable_baselines3.common.vec_env import DummyVecEnv
from toys import Always, Budget, many

from safe_acrobot.agents import certify, evaluate, load_policy
from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.policy.export.distillation import average_parameters
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.testing.certificate.estimates import Estimates

SAMPLING = (
    "+1 sum of cost[0], discount 1.0, sampling"  # under which files record a plain cost's worst episode
)


@pytest.mark.slow
def test_certify_seldom_passes_a_policy_just_over_its_limit_however_lucky_its_members():
    """Among twelve equal members, some look safe while they are chosen. Only fresh episodes can tell."""
    policy = arms(np.full(12, 1 / 12))
    env = Arms(lambda rng, arm: (arm, rng.random(len(arm)) < 0.3), 12, 20)
    passed = [certify(policy, env, 60, [0.299], seed, max_cost=1)[1].feasible for seed in range(40)]
    assert sum(passed) <= 2


def test_one_episode_proves_nothing():
    assert not evaluate(Always(0), Budget(), 1).feasible


def test_the_mixture_is_reweighted_to_the_optimum_less_a_margin():
    policy, report = certify(arms([0, 1, 0]), many(count=16, length=1), 20_000, [0.3, 0.4], seed=0)
    assert policy.weights[1:] == pytest.approx([0.3, 0.4], abs=0.03)
    assert (policy.weights[1:] < [0.3, 0.4]).all()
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
    policy = arms([0.2, 0.5, 0.3])
    observations = np.ones((4000, 1), np.float32)
    policy.set_random_seed(0)
    first, state = policy.predict(observations)
    second, _ = policy.predict(observations, state, np.arange(4000) >= 2000)
    assert np.bincount(first) / 4000 == pytest.approx([0.2, 0.5, 0.3], abs=0.03)
    assert (first == second)[:2000].all() and (first == second)[2000:].mean() == pytest.approx(0.38, abs=0.04)


def test_short_episodes_are_not_favoured():
    env = DummyVecEnv([lambda: Budget(length=1), lambda: Budget(length=99)])
    assert evaluate(Always(1), env, 10).mean_return == 50


def test_doing_nothing_on_the_acrobot_is_feasible_and_scores_nothing():
    report = evaluate(Always(1), gym.make_vec("SafeAcrobot-v0", 20), 60, seed=0)
    assert (report.feasible, report.mean_return, report.cost_names) == (
        True,
        0,
        ("first_link", "second_link"),
    )


def test_the_discount_applies_to_costs():
    report = evaluate(Always(1), Budget(length=3), 2, cost_discount=0.5)
    assert (report.mean_return, report.mean_costs[0]) == (3, 1.75)


def test_the_certificate_keeps_the_return_of_known_members():
    costs = np.linspace(10, 40, 16)
    returns = 200 * np.sqrt(costs)
    best = 200 * np.sqrt(25 - 1.645 * 5 / np.sqrt(1000))  # Student's margin alone, with no luck to spare
    kept = []
    passed = []
    for seed in range(10):
        env = Arms(lambda rng, arm: (rng.normal(returns[arm], 50), rng.normal(costs[arm], 5)), 16)
        policy, report = certify(arms(np.full(16, 1 / 16)), env, 1000, [25], seed)
        kept.append(policy.weights @ returns[policy.rounds] / best), passed.append(report.feasible)
        assert env.played <= 3 * 1000
    assert np.mean(kept) >= 0.95 and sum(passed) >= 9


@pytest.mark.parametrize(("steps", "counts"), [(10, False), (90, True)])
def test_a_member_that_is_far_over_its_limit_counts_against_the_others_unless_it_is_early(steps, counts):
    costs = np.array([5000, 20])
    env = Arms(lambda rng, arm: (costs[arm], rng.poisson(costs[arm])), 2)
    policy = arms([0.5, 0.5], worst=[{SAMPLING: 5300}, {SAMPLING: 35}], steps=[steps, 100])
    policy.setup.record.steps = 100
    policy, report = certify(policy, env, 500, [25], 0)
    assert policy.rounds == [1] and (report.limits["cost"].worst > 5000) == counts != report.feasible


def test_a_cost_seen_while_choosing_counts_against_a_limit_of_zero():
    def draw(rng, arm):
        return 0 * arm, np.full(len(arm), env.played <= 200)  # every member, in its first episodes alone

    env = Arms(draw, 2, 10)
    report = certify(arms([0.5, 0.5]), env, 500, [0], seed=0)[1]
    assert report.mean_costs[0] == 0
    assert not report.feasible


@pytest.mark.parametrize(("single", "deterministic"), [(False, False), (True, False), (True, True)])
def test_every_derived_policy_inherits_the_crashes_of_training(single, deterministic):
    env = Arms(lambda rng, arm: (arm, 0 * arm), 3)
    crashed = arms(np.full(3, 1 / 3), worst=[{SAMPLING: 1000}] * 3)
    for policy, expected in (crashed, False), (arms(np.full(3, 1 / 3)), True):
        assert (
            certify(policy, env, 500, [1], 0, single=single, deterministic=deterministic)[1].feasible
            == expected
        )


def test_an_average_of_parameters_inherits_the_worst_episodes_of_all_its_members():
    members = arms([0.5, 0.5], worst=[{SAMPLING: 7}, {SAMPLING: 9}]).members
    assert average_parameters(members, np.array([0.9, 0.1])).worst == {SAMPLING: 9}


def test_a_max_cost_that_a_recorded_episode_has_passed_is_refused_at_the_first_step():
    env = Arms(lambda rng, arm: (arm, 0 * arm), 2)
    policy = arms([1, 0], worst=[{}, {SAMPLING: 1000}])
    for with_report in policy, policy.reweighted(policy.weights).reloaded():
        env.played = 0
        with pytest.raises(ValueError, match="recorded episode's cost was 1000, past its max_cost of 2"):
            certify(with_report, env, 60, [1], 0, max_cost=2)
        assert env.played == env.num_envs


@pytest.mark.parametrize("episodes", [1, 2, 10])
def test_a_slow_simulator_plays_at_most_three_times_the_episodes(episodes):
    env = Arms(lambda rng, arm: (arm, arm), 30, envs=1)
    certify(arms(np.full(30, 1 / 30)), env, episodes, [9], 0)
    assert episodes <= env.played <= 3 * episodes


def test_the_certificate_and_its_limits_travel_with_the_policy():
    def make():
        return Arms(lambda rng, arm: (arm, arm), 2)

    policy, report = certify(arms([0.5, 0.5]), make(), 80, [0.5], 0, max_cost=[1])
    policy.save("policy")
    loaded = load_policy("policy")
    assert str(loaded.report) == str(report) and loaded.report.to_dict() == report.to_dict()
    assert evaluate(loaded, make(), 8).cost_limits.tolist() == [0.5]
    assert loaded.reweighted(loaded.weights).report is None


def test_the_gradient_of_the_predicted_violation_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    samples = [Episodes(rng.gamma(size, 1, (20, 4))) for size in (1, 3, 6)]
    estimates = Estimates(
        samples, np.full((3, 2), 20.0), ConfidenceBounds(Limits([3, 4]), np.full(2, np.inf)), 50
    )
    weights = np.array([0.2, 0.5, 0.3])
    found = optimize.approx_fprime(weights, lambda w: estimates.violation(w, estimates.normal_width(w), 1.5))
    assert estimates.violation_gradient(weights, 1.5, with_bounds=True) == pytest.approx(found.T, abs=1e-5)


def test_members_that_sit_at_the_limit_and_seldom_pass_it_are_given_a_safer_one():
    def draw(rng, arm):
        peak = np.where(arm == 0, rng.integers(1, 7, len(arm)), 6 + (rng.random(len(arm)) < 0.004 * arm / 8))
        return np.where(arm == 0, 4, 10 + arm / 1000), peak

    reports = [certify(arms(np.full(24, 1 / 24)), Arms(draw, 24), 1000, [6], seed)[1] for seed in range(5)]
    assert all(report.feasible and report.mean_return > 9.5 for report in reports)


def test_a_member_that_is_always_at_the_limit_keeps_its_whole_return():
    env = Arms(lambda rng, arm: (5 + 5 * arm, 3 + 3 * arm), 2)
    report = certify(arms([0.5, 0.5]), env, 500, [6], 0)[1]
    assert report.feasible and report.mean_return == 10


def test_a_few_episodes_over_the_limit_are_not_printed_as_none():
    env = Arms(lambda rng, arm: (0 * arm, 1 + 9 * (rng.random(len(arm)) < 0.002)), 1)
    report = evaluate(arms([1.0]), env, 2000, [5], 0)
    share = report.limits["cost"].share_out_of_range
    assert 0 < share < 0.005 and f"; {100 * share:.2g}% of single episodes" in str(report)
