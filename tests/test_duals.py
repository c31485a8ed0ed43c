import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.duals import AcceleratedDual, Parameters, PIDDual, paper_weight
from safe_acrobot.agents.members import Members
from safe_acrobot.agents.settings import DualSettings


def test_three_rounds_of_algorithm_2_worked_by_hand():
    dual = AcceleratedDual(
        1, lambda t: Parameters(0.5, average_weight=0.5, search_weight=0.25, regularization=2, bound=2)
    )
    # (excess, λ, λ̄, next search point): 1 = (0 + 2) / 2; 2 = min((1 + 5) / 2, 2); 0 = max((2 - 3) / 2, 0)
    for excess, *expected in (4, 1, 0.5, 0.625), (10, 2, 1.25, 1.4375), (-6, 0, 0.625, 0.46875):
        dual.update(np.array([excess]))
        assert [dual.dual[0], dual.average[0], dual.multipliers[0]] == expected


@given(st.lists(st.floats(-10, 10), max_size=20))
def test_with_weights_of_one_and_no_regularisation_it_is_pdo(excesses):
    dual, expected = AcceleratedDual(1, lambda t: Parameters(0.1, 1, 1, 0)), 0.0
    for excess in excesses:
        dual.update(np.array([excess]))
        expected = max(0.0, expected + 0.1 * excess)
        assert dual.multipliers[0] == pytest.approx(expected)


def test_pid_adds_the_excess_and_half_its_rise():
    dual = PIDDual(1, lambda t: Parameters(0.1, lead=1.0))
    for excess, expected in (1, 1.1), (3, 0.4 + 3 + 1), (2, 0.6 + 2):
        dual.update(np.array([excess], float))
        assert dual.multipliers[0] == pytest.approx(expected)


def formula(alphas):
    return [(alpha if t else 1) * np.prod(1 - np.array(alphas[t + 1 :])) for t, alpha in enumerate(alphas)]


def mixture(alphas, capacity, seed=0):
    dual = AcceleratedDual(1, lambda t: Parameters(1, alphas[min(t, len(alphas)) - 1]))
    members = Members(capacity, np.random.default_rng(seed))
    for t in range(len(alphas)):
        members.add({"round": t}, dual.update(np.zeros(1)))
    kept, weights = members.mixture()
    assert len(kept) <= capacity
    return np.bincount([member["round"] for member in kept], weights, len(alphas))


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=30))
def test_output_weights_follow_the_formula_and_sum_to_one(alphas):
    weights = mixture(alphas, 30)
    assert weights == pytest.approx(formula(alphas)) and weights.sum() == pytest.approx(1)


def test_a_full_mixture_keeps_the_formula_in_expectation():
    mean = np.mean([mixture([0.2] * 10, 3, seed) for seed in range(2000)], 0)
    assert mean == pytest.approx(formula([0.2] * 10), abs=0.015)


def test_the_papers_schedule():
    assert [paper_weight(t) for t in (1, 3, 44, 45, 99)] == [1, 0.5, 2 / 45, 2 / 45, 2 / 45]


def controller(limits, **settings):
    return Controller(
        DualSettings(**settings), [str(k) for k in range(len(limits))], np.array(limits, float), 0
    )


def test_costs_are_summed_for_each_episode_and_env_across_rollouts():
    duals, signals, ended = controller([1]), np.zeros((30_000, 2, 2)), np.zeros((30_000, 2), bool)
    signals[..., 0], signals[[5, 14_999, 20_000], [0, 0, 1], 1] = 1, 1
    ended[[2, 29_999, 25_000], [0, 0, 1]] = True
    episodes = np.concatenate(
        [duals.observe(signals[t : t + 7], ended[t : t + 7]) for t in range(0, 30_000, 7)]
    )
    assert episodes.tolist() == [[3, 0, 3], [25_001, 1, 25_001], [29_997, 2, 29_997]]


def test_cost_discount_discounts_the_costs_alone():
    episodes = controller([1], cost_discount=0.5).observe(
        np.ones((3, 1, 2)), np.array([[False], [False], [True]])
    )
    assert episodes.tolist() == [[3, 1.75, 3]]


def multipliers_after(rounds, reward, costs, limits):
    duals = controller(limits)
    for step in range(rounds):
        duals.observe(np.tile([reward, *costs], (1, 16, 1)).astype(float), np.ones((1, 16), bool))
        duals.end_round(dict, step, rounds)
    return duals.multipliers


def test_only_broken_limits_get_a_multiplier():
    broken, *others = multipliers_after(20, 1, [1, 1, -1, 0, *[1] * 6], [0, np.inf, 0, 0, *[2] * 6])
    assert broken > 0 and others == [0] * 9


def test_multipliers_follow_the_units_of_reward_and_cost():
    assert multipliers_after(9, 100, [0.02], [0.01]) == pytest.approx(1e4 * multipliers_after(9, 1, [2], [1]))


def test_limits_are_enforced_with_no_reward_and_stay_finite_when_impossible():
    assert 0 < multipliers_after(2000, 0, [2], [1])[0] < np.inf
