import numpy as np
import pytest
from exact import rescaled
from exact.convex_problems import PROBLEMS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from safe_acrobot.agents.exact import minimize

PROJECTION = lambda x: np.sum((x - [2, 1]) ** 2), lambda x: [x[0] + x[1] - 1, -x[0] - 5], [0, 0]


@pytest.mark.parametrize(
    ("problem", "options", "x", "multipliers"),
    [
        (PROJECTION, {}, [1, 0], [2, 0]),
        (
            PROJECTION,
            {"gradient": lambda x: 2 * (x - [2, 1]), "jacobian": lambda x: [[1, 1], [-1, 0]]},
            [1, 0],
            [2, 0],
        ),
        (
            PROJECTION,
            {"inner": lambda f, x: optimize.minimize(f, x, method="BFGS", tol=1e-9).x},
            [1, 0],
            [2, 0],
        ),
        (PROJECTION, {"bounds": [(None, 0.5), (None, None)]}, [0.5, 0.5], [1, 0]),
        ((np.sum, lambda x: x @ x - 2, [0, 0]), {}, [-1, -1], [0.5]),
        (
            (lambda x: -x[0] - x[1], lambda x: [x @ [1, 2] - 4, x @ [3, 1] - 7], [0, 0]),
            {"bounds": [(0, 9)] * 2},
            [2, 1],
            [0.4, 0.2],
        ),
        ((lambda x: 1e3 * (x[0] - 2) ** 2, lambda x: 0.1 * (x - 1), 0), {}, [1], [2e4]),
    ],
)
def test_convex_problems_with_known_optima(problem, options, x, multipliers):
    result = minimize(*problem, 1e-5, **options)
    assert result.converged and result.violation <= 1e-5
    assert result.value == pytest.approx(problem[0](np.array(x, float)), abs=2e-5)
    assert result.x == pytest.approx(x, abs=5e-3) and result.multipliers == pytest.approx(
        multipliers, rel=0.01, abs=1e-6
    )


def scipys(objective, constraints, starts):
    limit = {"type": "ineq", "fun": lambda x: -constraints(x)}
    results = [optimize.minimize(objective, x, constraints=limit, tol=1e-10) for x in starts]
    return min(result.fun for result in results if np.max(constraints(result.x)) < 1e-7)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 5))
@pytest.mark.slow
def test_random_quadratic_programs_agree_with_scipy(seed, count):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(6, 4))
    b = rng.normal(size=6) * 3
    c = rng.normal(size=(count, 4))
    problem = lambda x: np.sum((a @ x - b) ** 2), lambda x: c @ x - 0.1
    result = minimize(*problem, np.zeros(4))
    assert result.converged and result.value == pytest.approx(scipys(*problem, [np.zeros(4)]), abs=2e-4)


def test_an_indefinite_quadratic_in_a_ball_has_no_duality_gap():
    problem = lambda x: x @ ([-2, 1, 3] * x) + x @ [1, 1, -1], lambda x: x @ x - 1
    result = minimize(*problem, np.zeros(3), bounds=[(-3, 3)] * 3)
    best = scipys(*problem, np.random.default_rng(0).normal(size=(10, 3)))
    assert result.converged and result.value == pytest.approx(best, abs=2e-4)


def test_with_a_duality_gap_the_violation_that_remains_is_reported():
    # Only x = 0 and x = 1 minimise a Lagrangian, and their mean is on the hump between.
    def everywhere(function, _):
        return min(np.linspace(0, 1, 11)[:, None], key=function)

    problem = lambda x: -4 * x[0] ** 2, lambda x: 1.8 * x * (1 - x) + x - 0.5, [0.2]
    result = minimize(*problem, 1e-2, inner=everywhere, schedule="pdo", step_size=1)
    assert not result.converged and result.violation == max(0, problem[1](result.x)[0]) > 0.4
    assert result.weights @ problem[1](result.iterates) <= 1e-2


def test_constraints_that_cannot_be_met_are_reported():
    result = minimize(lambda x: x @ x, lambda x: [x[0] + 1, 1 - x[0]], [0.3])
    assert not result.converged and result.violation == pytest.approx(2)


def test_the_papers_output_is_one_iterate_drawn_by_weight():
    options = {"schedule": "theorem", "smoothness": 1.5, "multiplier_bound": 3}
    result = minimize(*PROJECTION, 0.01, **options, seed=0)
    alpha = result.weights[-1]
    assert result.weights[1:] == pytest.approx(alpha * (1 - alpha) ** np.arange(result.iterations - 1)[::-1])
    assert (result.iterates == result.sampled_x).all(1).any()
    assert result.weights @ result.iterates.sum(1) - 1 <= 0.01 and result.value == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"schedule": "theorem"}, "smoothness"),
        ({"bounds": [(1, 0)]}, "low end"),
        ({"gradient": lambda x: [1]}, "gradient"),
    ],
)
def test_mistakes_are_named(change, says):
    with pytest.raises(ValueError, match=says):
        minimize(*PROJECTION, **change)


@pytest.mark.parametrize(
    ("name", "units"),
    [(name, (1, 1, 1)) for name in PROBLEMS if len(PROBLEMS[name].start) < 10]
    + [
        ("log utility", (1e6, 1e-6, 1e3)),
        ("minimax fit", (1e-6, 1e6, 1e-3)),
        ("linear program", (1e-6,) * 3),
    ],
)
@pytest.mark.slow
def test_textbook_problems_are_solved_in_any_units(name, units):
    problem = PROBLEMS[name].in_units(*units)
    result = minimize(*problem[:3], bounds=problem.bounds)
    assert result.converged and result.value == pytest.approx(problem.optimum, rel=2e-5, abs=0)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ((lambda x: x[0], lambda x: x[1], [0, 0]), "unbounded"),
        ((lambda x: 1e-9 * x[0] + x[1] ** 2, lambda x: x[1], [0, 0]), "unbounded"),
        ((lambda x: -np.log(x[0]), lambda x: 1 - x[0], [2]), "unbounded"),
        ((np.sum, lambda x: [x @ x - 1, 3 - x[0]], [0, 0]), "infeasible"),
        ((np.sum, lambda x: [1e-7 + x[0], 1e-7 - x[0]], [0]), "infeasible"),
    ],
)
def test_a_problem_with_no_answer_is_named(problem, status):
    result = minimize(*problem)
    assert (result.status, result.converged) == (status, False) and status in result.message


def test_an_inner_solver_that_stalls_is_not_taken_at_its_word():
    result = minimize(*PROJECTION, inner=lambda _, x: x)
    assert result.status == "unsolved" and result.x.tolist() == [0, 0]


def test_a_kink_in_a_corner_is_not_taken_for_the_optimum():
    result = minimize(lambda x: x.max() - 0.75 * x.sum(), lambda x: x.sum() - 2, [0, 0], bounds=[(0, None)])
    assert result.converged and result.value == pytest.approx(-0.5, abs=1e-5)


@pytest.mark.parametrize("seed", [seed for seed in range(40) if seed % 20 not in (4, 5)])
@pytest.mark.slow
def test_textbook_problems_are_solved_in_drawn_units_and_origins(seed):
    assert rescaled.trial(seed)["outcome"] == "optimal"


@pytest.mark.parametrize("unit", [1e-20, 1e-9, 1, 1e7, 1e20])
@pytest.mark.parametrize(
    ("objective", "constraints", "start", "best"),
    [
        (lambda x, y: 1 + (x - 1) ** 2 + y**2, lambda x, y: -x, 0, 1),
        (lambda x, y: 1 - x + y**2, lambda x, y: x - 1, 0, 0),
        (lambda x, y: x + y, lambda x, y: x**2 + y**2 - 2, 0, -2),
        (lambda x, y: x**2 - x, lambda x, y: y, 0, -0.25),
        (lambda x, y: x**2 + y**2, lambda x, y: -1, 0, 0),
        (lambda x, y: (x + y - 1) ** 2, lambda x, y: -x, 0, 0),
        (lambda x, y: x + y, lambda x, y: [-x, -y], 0, 0),
        (lambda x, y: x**2 + y**2, lambda x, y: 1 - x, 0, 1),
        (lambda x, y: np.cosh(x) + y**2, lambda x, y: y, 100, 1),
    ],
)
def test_the_unit_of_one_variable_changes_nothing(objective, constraints, start, best, unit):
    result = minimize(
        lambda z: objective(z[0] / unit, z[1]), lambda z: constraints(z[0] / unit, z[1]), [start * unit, 0]
    )
    assert result.converged and result.value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        # A valley that falls too gently to show nearby, a weak objective along an equality, and a far bound.
        ((lambda x: 1 + (x[0] - x[1]) ** 2 - 1e-8 * x.sum(), lambda x: x.sum() - 1e8, [0, 0]), 0),
        ((lambda x: 1 - x[0] / 1e17, lambda x: [x[0] - x[1], x[1] - x[0], x[1] - 1e17], [1, 1]), 0),
        ((lambda x: x[0] ** 2, lambda x: 1 - x[0] / 1e12, [1]), 1e24),
        ((lambda x: x[0] ** 2, lambda x: 1 - x[0] / 1e20, [1]), 1e40),
        ((lambda x: -x[0], lambda x: x[0] / 1e25 - 1, [1]), -1e25),
        ((lambda x: 1 / x[0] if x[0] > 0 else np.nan, lambda x: 1 - x[0], [2]), 0),
    ],
)
def test_an_optimum_that_is_far_away_gets_no_false_claim(problem, best):
    result = minimize(*problem)
    assert result.status in ("optimal", "unsolved")
    assert not result.converged or result.value == pytest.approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "constraints", [lambda x: x[0] <= 0.5, lambda x: x <= 0.5, lambda x: [x[0], x[0] > 0]]
)
def test_a_comparison_is_no_constraint(constraints):
    with pytest.raises(ValueError, match=r"x - 0\.5"):
        minimize(lambda x: x @ x, constraints, [0.0])


def test_any_exception_or_a_complex_value_is_outside_the_domain():
    def checked(x):
        assert x[0] > 0
        return x[0] - np.log(x[0])

    assert minimize(checked, lambda x: x[0] - 40, [30]).value == pytest.approx(1)
    assert minimize(lambda x: x[0] - float(x[0]) ** 0.5, lambda x: x[0] - 40, [30]).value == pytest.approx(
        -0.25
    )


def test_the_theorems_schedule_needs_no_constraint():
    result = minimize(
        lambda x: (x[0] - 1) ** 2, lambda x: [], [0], schedule="theorem", smoothness=1, multiplier_bound=1
    )
    assert result.converged and result.x == pytest.approx([1], abs=0.01)
