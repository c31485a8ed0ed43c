import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, special
from tabular_problems import grid_world, published, random_sparse
from toys import Always, many

from safe_acrobot.agents import evaluate
from safe_acrobot.agents.exact import ConvergenceError, InfeasibleError, TabularCMDP, solve
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.methods.inner import OPTIMIZERS, NaturalGradient, soften

CLIFF = "CliffWalking-v1" if "CliffWalking-v1" in gym.registry else "CliffWalking-v0"


def dense(problem):
    return sparse.csr_array(problem.rows).toarray().reshape(*problem.rewards.shape, -1)


def values_of(problem, policy):
    """The value, then the costs."""
    chain = np.einsum("sa,sat->st", policy, dense(problem))
    signals = (np.array([problem.rewards, *problem.costs]) * policy).sum(2).T
    return problem.start @ np.linalg.solve(np.eye(len(chain)) - problem.gamma * chain, signals)


def optimum(problem):
    """By the linear program over values, the dual of the package's own."""
    states, actions = problem.rewards.shape
    rows = problem.gamma * dense(problem).reshape(-1, states) - np.repeat(np.eye(states), actions, 0)
    table = np.hstack([rows, -problem.costs.reshape(len(problem.costs), -1).T])
    bounds = [(None, None)] * states + [(0, None)] * len(problem.costs)
    return optimize.linprog(
        np.append(problem.start, problem.limits), table, -problem.rewards.ravel(), bounds=bounds
    ).fun


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    states = draw(st.integers(1, 12))
    actions = draw(st.integers(2, 4))
    count = draw(st.integers(1, 5))
    reached = draw(st.integers(1, states))
    transitions = np.zeros((states, actions, states))
    transitions[..., :reached] = rng.dirichlet(
        np.full(reached, draw(st.sampled_from([0.01, 0.3, 3]))), (states, actions)
    )
    rewards, *costs = rng.uniform(-1, 1, (count + 1, states, actions)).round(draw(st.sampled_from([0, 6])))
    if draw(st.booleans()):
        transitions = sparse.csr_array(transitions.reshape(-1, states))
    rest = draw(st.sampled_from([0.5, 0.9, 0.99])), np.eye(states)[0] if draw(st.booleans()) else None
    free = TabularCMDP(transitions, rewards, costs, np.zeros(count), *rest)
    limits = values_of(free, rng.dirichlet(np.ones(actions), states))[1:] + rng.choice(
        [1e-3, 0.1, 100], count
    )
    return TabularCMDP(transitions, rewards, costs, limits, *rest)


def check(problem, solution, epsilon):
    np.testing.assert_allclose(solution.policy.sum(1), 1)
    np.testing.assert_allclose(
        [solution.value, *solution.costs], values_of(problem, solution.policy), atol=1e-8
    )
    assert optimum(problem) - solution.value - 1e-7 <= solution.gap <= epsilon
    assert np.maximum(solution.costs - problem.limits, 0).sum() <= epsilon


@settings(max_examples=80)
@given(
    problems(),
    st.sampled_from([{}, {"method": "arcpo"}, {"optimizer": "softq"}, {"method": "lp"}]),
    st.sampled_from([1e-2, 1e-4]),
)
def test_the_answer_is_the_linear_programs_and_the_gap_is_never_below_the_true_one(problem, options, epsilon):
    check(problem, solve(problem, epsilon, **options), epsilon)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("epsilon", [1e-3, 1e-6])
def test_the_published_instance(optimizer, epsilon):
    solution = solve(published(), epsilon, "arcpo", optimizer)
    assert solution.value == pytest.approx(8.163863, abs=epsilon + 5e-7)
    assert solution.multipliers[0] == pytest.approx(0.20522, abs=epsilon + 5e-6)


@pytest.mark.parametrize(
    ("options", "epsilon"),
    [({"method": "pdo"}, 0.01), ({"method": "pdo", "step_size": 0.05}, 0.01), ({"schedule": "theorem"}, 0.5)],
)
def test_pdo_and_the_theorems_schedule_converge(options, epsilon):
    check(published(), solve(published(), epsilon, **options), epsilon)


@pytest.mark.parametrize("method", ["auto", "arcpo"])
def test_a_grid_world(method):
    check(grid_world(15), solve(grid_world(15), method=method), 1e-3)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("temperature", [1, 1e-8])
def test_the_inner_solvers_reach_the_soft_optimum(optimizer, temperature):
    problem = published()
    values = np.zeros(20)
    for _ in range(400):
        q = problem.rewards + 0.9 * problem.transitions @ values
        values = temperature * special.logsumexp(q / temperature, axis=1)
    with np.errstate(all="raise"):
        policy = OPTIMIZERS[optimizer](Dynamics(problem, problem.usable())).solve(
            problem.rewards.T, temperature, 1e-10
        )[0]
    np.testing.assert_allclose(policy.T, special.softmax(q / temperature, axis=1), atol=1e-8)


def test_soft_policy_iteration_is_the_natural_gradient_with_a_pseudo_inverse():
    rng = np.random.default_rng(0)
    tau = 0.3
    gamma = 0.8
    problem = TabularCMDP(rng.dirichlet(np.ones(3), (3, 2)), rng.random((3, 2)), np.zeros((3, 2)), 1, gamma)
    theta = rng.normal(size=(3, 2))
    policy = special.softmax(theta, axis=1)

    def soft_value(flat):
        logs = special.log_softmax(flat.reshape(3, 2), axis=1)
        return values_of(
            TabularCMDP(problem.transitions, problem.rewards - tau * logs, problem.costs, 1, gamma),
            np.exp(logs),
        )[0]

    visits = (1 - gamma) * np.linalg.solve(
        np.eye(3) - gamma * np.einsum("sa,sat->ts", policy, problem.transitions), problem.start
    )
    fisher = sparse.block_diag(
        [d * (np.diag(p) - np.outer(p, p)) for d, p in zip(visits, policy, strict=True)]
    ).toarray()
    move = np.linalg.pinv(fisher, 1e-10) @ optimize.approx_fprime(theta.ravel(), soft_value)
    dynamics = Dynamics(problem, problem.usable())
    values = NaturalGradient(dynamics).step(dynamics.rewards, np.log(policy).T, np.zeros(3), tau, 0)
    ours = np.exp(soften(dynamics.rewards + dynamics.ahead(values), tau)[0]).T
    np.testing.assert_allclose(
        ours, special.softmax(theta + (1 - gamma) / tau * move.reshape(3, 2), axis=1), atol=1e-5
    )


def test_a_sparse_problem_takes_memory_in_proportion_to_its_transitions():
    problem = random_sparse(6000)
    tracemalloc.start()
    solution = solve(problem, 0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.gap <= 0.05 and peak < 100 * problem.transitions.nnz < 6000**2


@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", CLIFF, next(name for name in gym.registry if "Taxi" in name)]
)
def test_gymnasiums_tables(env_id):
    problem = TabularCMDP.from_gymnasium(gym.make(env_id), lambda *step: float(step[1] == 0), [1.0], 0.9)
    assert not problem.rewards[-1].any() and not problem.costs[0, -1].any() and problem.start[-1] == 0
    check(problem, solve(problem), 1e-3)


def test_the_cliff_is_walked_in_thirteen_steps():
    problem = TabularCMDP.from_gymnasium(gym.make(CLIFF), np.ones((1, 48, 4)), [np.inf], 0.9)
    solution = solve(problem, 1e-6)
    assert [-solution.value, solution.costs[0]] == pytest.approx([(1 - 0.9**13) / 0.1] * 2, abs=1e-5)


def test_the_envs_episode_sums_are_the_discounted_values():
    check_env(published().to_gymnasium(), skip_render_check=True)
    report = evaluate(Always(2), many(published().to_gymnasium), 4000, seed=0)
    expected = values_of(published(), np.eye(5)[[2] * 20])
    assert [report.mean_return, *report.mean_costs] == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize("method", ["auto", "arcpo", "pdo", "lp"])
@pytest.mark.parametrize(("limits", "at_fault"), [([9, -1, 9], (1,)), ([0.9, 9, 0.9], (0, 2))])
def test_infeasible_limits_are_named(limits, at_fault, method):
    problem = TabularCMDP(np.ones((1, 2, 1)), [[0, 1]], [[[1, 0]], [[1, 1]], [[0, 1]]], limits, 0.5)
    with pytest.raises(InfeasibleError, match=rf"limits\[{at_fault[-1]}\]") as error:
        solve(problem, method=method)
    assert error.value.at_fault == at_fault


@pytest.mark.parametrize("method", ["auto", "arcpo"])
def test_a_limit_with_no_room_is_met(method):
    problem = TabularCMDP(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]], 0, 0.5)
    check(problem, solve(problem, method=method), 1e-3)


@pytest.mark.parametrize("method", ["auto", "arcpo"])
def test_running_out_of_iterations_is_an_error_that_carries_the_true_gap(method):
    with pytest.raises(ConvergenceError) as error:
        solve(published(), 1e-6, method, max_iterations=2)
    assert error.value.solution.gap >= 8.163863 - error.value.solution.value


GOOD = {
    "transitions": np.full((2, 1, 2), 0.5),
    "rewards": np.zeros((2, 1)),
    "costs": np.zeros((1, 2, 1)),
    "limits": [1],
}


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"transitions": np.full((2, 1, 2), 0.499)}, "state 0, action 0 must sum to 1"),
        ({"transitions": sparse.csr_array([[1, 0], [2, -1]])}, "state 1, action 0 holds a negative"),
        ({"transitions": sparse.csr_array([[1, 0], [np.nan, 0]])}, "NaN"),
        ({"transitions": np.ones((2, 2))}, r"\(S, A, S\)"),
        ({"rewards": [[0], [np.nan]]}, r"rewards\[1, 0\]"),
        ({"costs": np.zeros((1, 3, 1))}, r"\(K, S, A\)"),
        ({"limits": [1, 2]}, "limits must have shape"),
        ({"gamma": 1.5}, "gamma"),
        ({"start": [1, 1]}, "start must sum to 1"),
    ],
)
def test_a_malformed_problem_names_its_fault(change, says):
    with pytest.raises(ValueError, match=says):
        TabularCMDP(**GOOD | change)


@pytest.mark.parametrize("blur", [np.float32, lambda rows: rows.round(6)])
def test_rounded_transitions_are_ordinary_input(blur):
    exact = published()
    problem = TabularCMDP(blur(exact.transitions), exact.rewards, exact.costs, exact.limits, 0.9)
    assert solve(problem, 1e-5).value == pytest.approx(8.163863, abs=3e-5)
