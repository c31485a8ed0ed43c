import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_acrobot.agents.constraints.duals import AcceleratedDual, Parameters
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.training.controller.members import Members


def formula(alphas):
    return [(alpha if t else 1) * np.prod(1 - np.array(alphas[t + 1 :])) for t, alpha in enumerate(alphas)]


def mixture(alphas, capacity, seed=0):
    dual = AcceleratedDual(1, lambda t: Parameters(1, alphas[min(t, len(alphas)) - 1]))
    members = Members(capacity, np.random.default_rng(seed))
    for t in range(len(alphas)):
        members.add(Member(t), dual.update(np.zeros(1)))
    kept, weights = members.mixture()
    assert len(kept) <= capacity
    return np.bincount([member.round for member in kept], weights, len(alphas))


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=30))
def test_output_weights_follow_the_formula_and_sum_to_one(alphas):
    weights = mixture(alphas, 30)
    assert weights == pytest.approx(formula(alphas)) and weights.sum() == pytest.approx(1)


def test_a_full_mixture_keeps_the_formula_in_expectation():
    mean = np.mean([mixture([0.2] * 10, 3, seed) for seed in range(2000)], 0)
    assert mean == pytest.approx(formula([0.2] * 10), abs=0.015)


def test_a_change_of_limit_drops_only_the_members_that_were_rated_against_it():
    members = Members(4, np.random.default_rng(0))
    members.update_archive(Member(1, trained_return=1.0, trained_excess=0.0), 0.0)
    members.keep("warm-up", Member(0))
    members.add(Member(2), 1.0)
    assert [member.round for member in members.mixture()[0]] == [1, 0, 2]
    members.forget_ratings()
    assert [member.round for member in members.mixture()[0]] == [0, 2]
