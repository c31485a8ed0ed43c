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
    members.update_archive(Member(1, trained_return=1.0, trained_excess=0.0))
    members.keep("warm-up", Member(0))
    members.add(Member(2), 1.0)
    assert [member.round for member in members.mixture()[0]] == [1, 0, 2]
    members.forget_ratings()
    assert [member.round for member in members.mixture()[0]] == [0, 2]


def archived(history):
    """The rounds that a run with these returns and violations has in its archive at the end."""
    members = Members(32, np.random.default_rng(0))
    for t, (episode_return, violation) in enumerate(history):
        members.update_archive(Member(t, trained_return=episode_return, trained_excess=violation))
    return {member.round for member in members.archive.values()}


def test_the_archive_keeps_many_snapshots_from_where_the_run_passed_its_limit():
    """The cost falls through the limit in rounds 50 to 70, and stays at a third of it."""
    violations = np.interp(np.arange(200), [0, 50, 70, 80], [2, 0.2, -0.2, -0.66])
    returns = 15 * violations + np.random.default_rng(0).normal(0, 1, 200)
    kept = archived(zip(returns, violations, strict=True))
    assert len(kept) == 16
    assert len(kept & set(range(50, 71))) >= 7


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-1, 3)), min_size=1, max_size=80))
def test_the_archive_keeps_the_safest_snapshot_and_the_best_one_within_the_limits(history):
    kept = [history[t] for t in archived(history)]
    assert min(violation for _, violation in kept) == min(violation for _, violation in history)
    best_kept, best = (
        max((value for value, over in each if over <= 0), default=None) for each in (kept, history)
    )
    assert best_kept == best


def test_a_run_with_no_finite_limit_archives_its_best_snapshots():
    assert archived((-abs(t - 50.2), -np.inf) for t in range(100)) == set(range(43, 59))
