import numpy as np
import pytest

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training.controller.controller import LagrangeController
from safe_acrobot.wrappers.layout import CostLayout


def controller(limits, **settings):
    names = tuple(str(k) for k in range(len(limits)))
    return LagrangeController(
        DualSettings(**settings), CostLayout(names, names, False, names), Limits(limits), 0
    )


def observe(lagrange, signals, ended):
    return lagrange.observe(signals, ended, lagrange.cost_shaper.shape(signals, ended))


def test_costs_are_summed_for_each_episode_and_env_across_rollouts():
    lagrange = controller([1])
    signals = np.zeros((30_000, 2, 2))
    ended = np.zeros((30_000, 2), bool)
    signals[..., 0] = 1
    signals[[5, 14_999, 20_000], [0, 0, 1], 1] = 1
    ended[[2, 29_999, 25_000], [0, 0, 1]] = True
    episodes = np.concatenate(
        [observe(lagrange, signals[t : t + 7], ended[t : t + 7]).table for t in range(0, 30_000, 7)]
    )
    assert episodes.tolist() == [[3, 0, 3], [25_001, 1, 25_001], [29_997, 2, 29_997]]


def test_cost_discount_discounts_the_costs_alone():
    episodes = observe(
        controller([1], cost_discount=0.5), np.ones((3, 1, 2)), np.array([[False], [False], [True]])
    )
    assert (episodes.returns[0], episodes.costs[0, 0], episodes.lengths[0]) == (3, 1.75, 3)


def multipliers_after(rounds, reward, costs, limits):
    lagrange = controller(limits)
    for step in range(rounds):
        observe(lagrange, np.tile([reward, *costs], (1, 16, 1)).astype(float), np.ones((1, 16), bool))
        lagrange.end_round(Member, step, rounds)
    return lagrange.multipliers


def test_only_broken_limits_get_a_multiplier():
    broken, *others = multipliers_after(20, 1, [1, 1, -1, 0, *[1] * 6], [0, np.inf, 0, 0, *[2] * 6])
    assert broken > 0 and others == [0] * 9


def test_multipliers_follow_the_units_of_reward_and_cost():
    assert multipliers_after(9, 100, [0.02], [0.01]) == pytest.approx(1e4 * multipliers_after(9, 1, [2], [1]))


def test_limits_are_enforced_with_no_reward_and_stay_finite_when_impossible():
    assert 0 < multipliers_after(2000, 0, [2], [1])[0] < np.inf


@pytest.mark.parametrize("episodes_per_round", [1, 4, 16])
def test_a_rare_cost_settles_at_its_limit_however_few_episodes_a_round_has(episodes_per_round):
    rng = np.random.default_rng(0)
    lagrange = controller([0.1])
    learnt_multiplier = 0.0
    probabilities = []
    for step in range(500):
        learnt_multiplier += 0.1 * (lagrange.multipliers[0] - learnt_multiplier)
        probabilities.append(0.5 / (1 + learnt_multiplier))
        signals = np.ones((1, episodes_per_round, 2))
        signals[..., 1] = rng.random(episodes_per_round) < probabilities[-1]
        observe(lagrange, signals, np.ones((1, episodes_per_round), bool))
        lagrange.end_round(Member, step * episodes_per_round, 500 * episodes_per_round)
    assert np.mean(probabilities[250:]) == pytest.approx(lagrange.targets[0], abs=0.025)
    assert 0.06 < lagrange.targets[0] < 0.1


def test_violations_that_average_0_do_not_lower_a_multiplier_because_the_large_ones_are_clipped():
    schedule = controller([1]).schedule
    violations = np.tile([1.2, -0.4, -0.4, -0.4], 10)
    excess = [schedule.excess(np.array([violation]), np.ones(1), 100)[0] for violation in violations]
    assert max(excess) < 1 and sum(excess) == pytest.approx(0)


def test_a_multiplier_does_not_rise_merely_because_its_costs_have_become_smaller():
    lagrange = controller([10], margin=0, lead=0)
    # Ten rounds are over the limit. Later ones are exactly on it, with ten times as many costs of a tenth the size.
    rounds = [np.repeat([10.0, 0.0], [2, 18])] * 10 + [np.repeat([1.0, 0.0], [10, 10])] * 40
    multipliers = []
    for step, costs in enumerate(rounds):
        signals = np.ones((20, 16, 2))
        signals[..., 1] = costs[:, None]
        observe(lagrange, signals, np.tile(np.arange(20)[:, None] == 19, 16))
        lagrange.end_round(Member, step * 320, len(rounds) * 320)
        multipliers.append(lagrange.multipliers[0])
    assert 0 < multipliers[-1] < 1.5 * multipliers[9]  # their average lags a little


def test_a_multiplier_is_slow_to_pass_the_point_where_giving_up_the_task_pays():
    """The policy does not respond. It earns 20 at a mean cost of 0.2, which is ten times its limit."""
    lagrange = controller([0.02])
    signals = np.ones((20, 16, 2))
    signals[..., 1] = 0
    signals[0, :8, 1] = 0.4
    for step in range(60):
        observe(lagrange, signals, np.tile(np.arange(20)[:, None] == 19, 16))
        lagrange.end_round(Member, step * 320, 1000 * 320)
    break_even = 20 / 0.2
    assert 0.5 * break_even < lagrange.multipliers[0] < 1.5 * break_even


def lagging_policy_costs(**settings):
    """Each round's cost, where the policy turns from a cost of 4 to none as its lagged multiplier passes 0.5."""
    lagrange = controller([1], margin=0, lead=0, **settings)
    learnt_multiplier = 0.0
    costs = []
    for step in range(200):
        learnt_multiplier += 0.1 * (lagrange.multipliers[0] - learnt_multiplier)
        costs.append(4 / (1 + np.exp(40 * (learnt_multiplier - 0.5))))
        signals = np.ones((4, 16, 2))
        signals[..., 1] = costs[-1] / 4
        observe(lagrange, signals, np.tile(np.arange(4)[:, None] == 3, 16))
        lagrange.end_round(Member, step * 64, 200 * 64)
    return np.array(costs)


@pytest.mark.filterwarnings("ignore")
def test_the_cost_of_a_lagging_policy_stops_swinging_sooner_than_under_plain_dual_ascent():
    assert np.abs(lagging_policy_costs()[70:] - 1).max() < 0.15
    assert np.abs(lagging_policy_costs(dual="pdo")[70:] - 1).max() > 0.4
