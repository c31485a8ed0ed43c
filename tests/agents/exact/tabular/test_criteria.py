"""Masks, horizons and averages, and a solution as a policy."""

import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from exact import generated
from exact.reference import Tables, evaluated, program
from gymnasium.envs.toy_text import FrozenLakeEnv
from scipy import optimize, sparse
from stable_baselines3.common.monitor import Monitor
from tabular_problems import grid_world, queue, random_sparse, rescaled, river
from toys import many

from safe_acrobot.agents import evaluate
from safe_acrobot.agents.exact import ConvergenceError, InfeasibleError, TabularCMDP, solve
from safe_acrobot.agents.exact.tabular import proof
from safe_acrobot.agents.exact.tabular.methods import linear_program

ONE_STATE = np.ones((1, 2, 1))


def optimum(problem):
    return -optimize.linprog(**program(Tables.of(problem))).fun


def maintenance(weeks=52, **keywords):
    """Six levels of wear. Run, repair or replace."""
    moves, rewards, costs = np.zeros((6, 3, 6)), np.zeros((6, 3)), np.tile([0, 400, 2500], (6, 1))
    for wear in range(6):
        np.add.at(moves[wear, 0], [wear, min(wear + 1, 5), min(wear + 2, 5)], [0.7, 0.2, 0.1])
        np.add.at(moves[wear, 1], [max(wear - 2, 0), wear], [0.8, 0.2])
    moves[:, 2, 0], rewards[:, 0] = 1, [1000, 900, 750, 550, 300, 0]
    allowed = np.ones((6, 3), bool)
    allowed[0, 1:] = allowed[4:, 1] = False
    limit = 6000 / 52 * (weeks or 1)
    return TabularCMDP(
        moves, rewards, costs, limit, start=np.eye(6)[0], allowed=allowed, horizon=weeks, **keywords
    )


@pytest.mark.slow
def test_no_claim_about_a_generated_problem_is_false():
    trials = [generated.trial(seed) for seed in [*range(240), 100117]]
    assert [each for each in trials if each["outcome"] in ("false", "unsolved")] == []
    assert {"optimal", "infeasible", "unbounded"} <= {each["outcome"] for each in trials}


def test_the_generated_test_notices_a_false_gap(monkeypatch):
    monkeypatch.setattr(proof.Proof, "errors", lambda *_: (0.0, 0.0))
    monkeypatch.setattr(proof.Proof, "allowed_gap", lambda *_: 1e30)
    assert "false" in [generated.trial(seed)["outcome"] for seed in range(20)]


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_the_maintenance_plan_and_the_price_of_its_budget(method):
    problem = maintenance()
    solution = solve(problem, method=method)
    assert solution.value == pytest.approx(41397.479, abs=0.05) and solution.policy.shape == (52, 6, 3)
    assert not solution.policy[:, ~problem.allowed].any()
    assert solution.occupancy.sum((1, 2)) == pytest.approx(np.ones(52))
    problem.limits += 1
    assert optimum(problem) - 41397.479 == pytest.approx(solution.multipliers[0], rel=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: maintenance(520),
        lambda: maintenance(None, average=True),
        lambda: rescaled(grid_world(20), 0.9),
        lambda: rescaled(river(300), 1),
        lambda: TabularCMDP(
            *(getattr(random_sparse(8), name) for name in ("rows", "rewards", "costs")),
            [90, 90],
            horizon=200,
        ),
        lambda: TabularCMDP(
            np.full((99, 5, 99), 1 / 99),
            np.tile([0, 1, 1, 1, 1], (99, 1)),
            np.eye(5)[1:, None].repeat(99, 1),
            [3] * 4,
        ),
    ],
)
def test_a_solution_randomises_in_no_more_states_than_there_are_limits(make):
    problem = make()
    solution = solve(problem)
    value, costs = evaluated(Tables.of(problem), solution.policy)
    assert 0 < (solution.policy.max(-1) < 1).sum() <= len(problem.limits)
    assert value == pytest.approx(optimum(problem), rel=2e-6) and (costs <= problem.limits * (1 + 1e-6)).all()


def test_a_horizon_takes_no_copy_of_the_transitions_for_each_step():
    rng = np.random.default_rng(0)
    problem = TabularCMDP(rng.dirichlet(np.ones(200), (200, 2)), *rng.random((2, 200, 2)), 45, horizon=100)
    tracemalloc.start()
    solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * problem.transitions.nbytes / 3


def test_a_state_with_no_action_can_be_entered_at_the_last_step():
    problem = TabularCMDP(
        [[[1, 0], [0, 1]]] * 2, [[1, 5], [-np.inf] * 2], np.zeros((2, 2)), 1, start=[1, 0], horizon=3
    )
    assert solve(problem).value == 7


@pytest.mark.filterwarnings("ignore:16 episodes")
def test_an_average_is_that_of_the_policy_from_the_start():
    base = queue(60)
    problem = TabularCMDP(
        base.transitions, base.rewards, base.costs, [2, 0.4], start=base.start, average=True
    )
    solution = solve(problem)
    assert solution.value == pytest.approx(optimum(problem)) and solution.occupancy.sum() == pytest.approx(1)
    report = evaluate(solution, many(problem.to_gymnasium), 16, seed=0)
    assert report.mean_return / 1000 == pytest.approx(solution.value, rel=0.05)
    assert report.mean_costs == pytest.approx(solution.costs, rel=0.1)


def test_an_average_that_no_stationary_policy_reaches_is_an_error():
    # Stay, at a cost, or leave for ever. The optimum tosses a coin once.
    problem = TabularCMDP(
        [[[1, 0], [0, 1]], [[0, 1]] * 2], *[[[1, 0], [0, 0]]] * 2, 0.5, start=[1, 0], average=True
    )
    with pytest.raises(ConvergenceError, match=r"no stationary policy .* 0\.5"):
        solve(problem)


def test_the_least_chance_of_a_better_class_counts_in_an_average():
    moves = [[[1, 0], [1, 1e-18]], [[0, 1], [0, 1]]]
    assert (
        solve(TabularCMDP(moves, [[1, 0], [2, 2]], np.zeros((2, 2)), 1, start=[1, 0], average=True)).value
        == 2
    )


@pytest.mark.parametrize("mark", [-1e12, -1e20, -1e308, -np.inf])
@pytest.mark.parametrize("options", [{}, {"method": "lp"}, {"method": "arcpo"}, {"method": "pdo"}])
def test_a_forbidden_action_is_not_taken_to_meet_a_limit(mark, options):
    with pytest.raises(InfeasibleError, match="forbidden"):
        solve(TabularCMDP(ONE_STATE, [[1, mark]], [[1, 0]], 5, 0.9), **options)
    assert solve(TabularCMDP(ONE_STATE, [[1, mark]], [[1, 0]], 20, 0.9), **options).policy.tolist() == [
        [1, 0]
    ]


def test_a_large_entry_that_is_worth_its_price_is_taken():
    assert solve(TabularCMDP(ONE_STATE, [[-1e-6, -1]], [[1, 0]], 5, 0.9)).value == pytest.approx(-5, rel=1e-5)
    assert solve(TabularCMDP(ONE_STATE, [[0, 1]], [[1e-6, 1]], 2e-5, 0.9)).value == pytest.approx(
        1e-5, rel=1e-4
    )


def test_the_entries_of_a_forbidden_action_are_not_read():
    problem = TabularCMDP([[[1], [0]]], [[1, np.nan]], [[1, np.nan]], 20, 0.9, allowed=[[True, False]])
    assert solve(problem).value == pytest.approx(10)
    (env := problem.to_gymnasium()).reset()
    assert env.action_masks().tolist() == [True, False]
    with pytest.raises(ValueError, match="not allowed"):
        env.step(1)


def test_highs_is_not_taken_at_its_word(monkeypatch):
    real = optimize.linprog
    monkeypatch.setattr(linear_program.optimize, "linprog", lambda c, **rest: real(-c, **rest))
    assert solve(maintenance(), method="lp").value == pytest.approx(41397.479, abs=0.05)


def test_a_lower_limit_can_need_a_loop():
    stay = TabularCMDP([[[0, 1], [1, 0]], [[0, 1], [0, 1]]], *[[[0, -1], [0, 0]]] * 2, -50, 1, [1, 0])
    assert solve(stay).value == pytest.approx(-50)


def test_transitions_may_be_a_sparse_matrix_for_each_action():
    base = random_sparse(7)
    by_action = [sparse.csr_array(base.rows[action::5]) for action in range(5)]
    assert (TabularCMDP(by_action, base.rewards, base.costs, base.limits).rows - base.rows).max() < 1e-15


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"horizon": 10**12}, "too much memory"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 0}, "whole number"),
        ({"horizon": 5, "average": True}, "cannot have a horizon"),
        ({"gamma": 0.9, "average": True}, "no discount"),
        ({"allowed": [[False, False]]}, "state 0 has no allowed action"),
        ({"allowed": [[0.5, 1]]}, "True and False"),
        ({"rewards": [[-np.inf] * 2]}, "no allowed action"),
        ({"rewards": [[1e308, 1]]}, "overflow"),
        ({"costs": [1]}, r"\(S, A\) = \(1, 2\) for one cost"),
    ],
)
def test_a_mistake_is_named(change, says):
    with pytest.raises(ValueError, match=says):
        solve(
            TabularCMDP(
                **{"transitions": ONE_STATE, "rewards": [[1, 0]], "costs": [[1, 0]], "limits": 5} | change
            )
        )


def falls(state, action, after, reward, terminated):
    return terminated and not reward


def test_with_no_discount_the_time_limit_is_the_horizon():
    def lake(*arguments, **keywords):
        return TabularCMDP.from_gymnasium(
            Monitor(gym.make("FrozenLake8x8-v1")), falls, [1], *arguments, **keywords
        )

    assert solve(lake(1)).value == pytest.approx(0.9132, abs=1e-4)
    assert solve(lake(1, horizon=None)).value == pytest.approx(1)
    assert (lake(0.99).horizon, lake(0.99, horizon=7).horizon) == (None, 7)


class Tolled(FrozenLakeEnv):
    def step(self, action):
        after, reward, *rest = super().step(action)
        return after, reward * 2, *rest


class Moved(FrozenLakeEnv):
    def reset(self, **keywords):
        self.s = super().reset(**keywords)[0] + 1
        return self.s, {}


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: gym.wrappers.ClipReward(gym.make("FrozenLake-v1"), 0, 0.5), "ClipReward"),
        (lambda: gym.wrappers.StickyAction(gym.make("FrozenLake-v1"), 0.5), "StickyAction"),
        (Tolled, "Tolled.step"),
        (Moved, "Moved.reset"),
    ],
)
def test_an_env_that_differs_from_its_table_is_refused(make, says):
    with pytest.raises(ValueError, match=says):
        TabularCMDP.from_gymnasium(make(), falls, [1])


def test_a_fickle_passenger_is_refused():
    env = gym.make(next(name for name in gym.registry if "Taxi" in name))
    env.unwrapped.fickle_passenger = True
    with pytest.raises(ValueError, match="fickle_passenger"):
        TabularCMDP.from_gymnasium(env, falls, [1])


def test_evaluate_plays_a_plan_with_a_horizon():
    solution = solve(problem := maintenance(12))
    report = evaluate(solution, many(problem.to_gymnasium), 2000, seed=0)
    assert report.mean_return == pytest.approx(solution.value, abs=3 * report.return_error)
    assert report.mean_costs == pytest.approx(solution.costs, rel=0.06)


def test_predict_counts_the_steps_of_each_env():
    # The second action pays only at the last step, since it leads to a state that loses.
    problem = TabularCMDP(
        [[[1, 0], [0, 1]], [[0, 1]] * 2], [[1, 2], [-9, -9]], np.zeros((2, 2)), 1, horizon=2
    )
    solution = solve(problem)
    first, state = solution.predict([0, 0])
    second, state = solution.predict([0, 0], state, [False, True])
    assert (first.tolist(), second.tolist()) == ([0, 0], [1, 0])
    with pytest.raises(ValueError, match="past the horizon"):
        solution.predict([0, 0], state)
    with pytest.raises(ValueError, match="number of a state"):
        solution.predict(-1)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="no state"):
        [solution.predict(0) for _ in range(3)]


def test_a_state_that_only_an_outlier_leaves_is_no_end():
    moves = [[[1, 0], [0, 1]], [[0, 1]] * 2]  # stay for nothing, or leave at a huge price
    three = np.zeros((3, 2, 3))
    three[0, :, 1], three[1:, :, 1:] = 1, moves
    problem = TabularCMDP(three, [[1, 0], [0, -1e6], [0, 0]], np.zeros((3, 2)), 1, 1, [1, 0, 0])
    assert solve(problem).value == pytest.approx(1 - 1e6)
