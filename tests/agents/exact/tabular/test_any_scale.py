"""The default method, in any units and at any discount."""

import gymnasium as gym
import numpy as np
import pytest
from exact.reference import Tables, evaluated, program
from exact.tabular_speed import FAMILIES
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from tabular_problems import random_sparse, rescaled, river

from safe_acrobot.agents.exact import InfeasibleError, TabularCMDP, minimize, solve

GAMMAS = st.sampled_from([0.5, 0.9, 0.999, 0.99999, 1])
UNITS = st.sampled_from([1e-6, 1e-3, 1, 1e6])


def linear_program(problem):
    return optimize.linprog(**program(Tables.of(problem)))


def lake(limit, gamma):
    return TabularCMDP.from_gymnasium(
        gym.make("FrozenLake-v1"), lambda s, a, n, r, end: end and r == 0, [limit], gamma, horizon=None
    )


def check(problem, solution, optimum):
    value, costs = evaluated(Tables.of(problem), solution.policy)
    assert value == pytest.approx(solution.value, rel=1e-7) and (costs <= problem.limits * (1 + 1e-5)).all()
    assert optimum - 1e-7 * abs(optimum) <= value + solution.gap and solution.gap <= 1e-5 * abs(optimum)


@settings(max_examples=40)
@given(st.sampled_from(list(FAMILIES)), st.integers(40, 300), GAMMAS, UNITS, UNITS)
@pytest.mark.slow
def test_units_rescale_the_answer_and_change_nothing_else(family, states, gamma, reward_unit, cost_unit):
    base = FAMILIES[family](states)
    reference = linear_program(rescaled(base, gamma))
    problem = rescaled(base, gamma, reward_unit, cost_unit)
    if reference.status == 2:
        with pytest.raises(InfeasibleError):
            solve(problem)
    else:
        check(problem, solve(problem), -reference.fun * reward_unit)


@pytest.mark.parametrize(("limit", "gamma"), [(1e-4, 0.99), (0.1, 0.99999), (0.5, 1)])
def test_a_limit_on_falls_holds_relative_to_its_size(limit, gamma):
    check(lake(limit, gamma), solve(lake(limit, gamma)), -linear_program(lake(limit, gamma)).fun)


def test_with_no_discount_the_lake_is_crossed_fourteen_times_in_seventeen():
    assert solve(lake(1, 1)).value == pytest.approx(14 / 17)


def test_the_solution_says_which_method_answered():
    methods = [
        solve(random_sparse(50)).method,
        solve(river(500), method="lp").method,
        solve(river(9), method="arcpo").method,
    ]
    assert methods == ["columns", "lp", "arcpo"]


def loop(limit):
    """State 0 may stay, earning 1 and costing 1, or end."""
    return TabularCMDP(
        [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 0], [0, 0]], [[1, 0], [0, 0]], limit, 1, [1, 0]
    )


def test_with_no_discount_a_loop_needs_a_limit_to_hold_it_back():
    assert solve(loop(7)).value == pytest.approx(7)
    with pytest.raises(ValueError, match="no finite answer"):
        solve(loop(np.inf))
    with pytest.raises(ValueError, match="gamma below 1"):
        solve(loop(7), method="arcpo")


def test_with_no_discount_episodes_must_end():
    with pytest.raises(ValueError, match="episodes must end"):
        solve(TabularCMDP(np.ones((1, 1, 1)), [[1]], [[1]], 9, 1))


def with_forbidden_actions():
    """A quarter of the actions lead to a failure state. Returns the tables, that mask and the best value."""
    rng = np.random.default_rng(0)
    transitions = np.zeros((12, 4, 12))
    transitions[:-1, :, :-1] = rng.dirichlet(np.full(11, 0.2), (11, 4))
    rewards, costs = rng.random((2, 12, 4))
    forbidden = rng.random((12, 4)) < 0.25
    forbidden[:, 0] = False
    forbidden[-1] = True
    transitions[forbidden] = np.eye(12)[-1]
    flow = np.kron(np.eye(12), np.ones(4)) - 0.99 * transitions.reshape(-1, 12).T
    allowed = [(0, 0 if is_forbidden else None) for is_forbidden in forbidden.ravel()]
    best = -optimize.linprog(-rewards.ravel(), [costs.ravel()], [40], flow, np.eye(12)[0], allowed).fun
    return transitions, rewards, costs, forbidden, best


@pytest.mark.parametrize("method", ["auto", "lp", "arcpo"])
@pytest.mark.parametrize(("reward", "cost"), [(-1e9, 0), (-1e30, 0), (0, 1e10), (5, 1e20), (-1e12, 1e12)])
@pytest.mark.parametrize("marked", ["the actions", "the failure state"])
def test_actions_that_are_forbidden_by_huge_numbers_are_never_taken(marked, reward, cost, method):
    transitions, rewards, costs, forbidden, best = with_forbidden_actions()
    marks = forbidden if marked == "the actions" else np.arange(12)[:, None] == 11
    problem = TabularCMDP(
        transitions, rewards + reward * marks, costs + cost * marks, [40], 0.99, np.eye(12)[0]
    )
    solution = solve(problem, method=method)
    assert solution.value == pytest.approx(best, abs=0.01)
    assert solution.costs[0] <= 40.001
    assert not solution.policy[:-1][forbidden[:-1]].any()


@pytest.mark.parametrize("scale", [np.float32(1), 0.1])
def test_an_objective_in_float32_is_not_taken_to_be_flat(scale):
    def objective(x):
        return scale * np.sum((x.astype(np.float32) - np.float32([300, 400])) ** 2).item()

    result = minimize(objective, lambda x: x.sum() - 1000, np.zeros(2))
    assert result.x == pytest.approx([300, 400], abs=0.1)


def test_a_wrong_gradient_is_not_taken_for_convergence():
    derivatives = {"gradient": lambda x: 0 * x, "jacobian": lambda x: np.ones((1, 2))}
    assert not minimize(
        lambda x: np.sum((x - 3) ** 2), lambda x: x.sum() - 10, np.zeros(2), **derivatives
    ).converged
