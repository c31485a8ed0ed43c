import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_acrobot.agents.constraints.duals import AcceleratedDual, Parameters, PIDDual, paper_weight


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
    dual = AcceleratedDual(1, lambda t: Parameters(0.1, 1, 1, 0))
    expected = 0.0
    for excess in excesses:
        dual.update(np.array([excess]))
        expected = max(0.0, expected + 0.1 * excess)
        assert dual.multipliers[0] == pytest.approx(expected)


def test_pid_adds_the_excess_and_half_its_rise():
    dual = PIDDual(1, lambda t: Parameters(0.1, lead=1.0))
    for excess, expected in (1, 1.1), (3, 0.4 + 3 + 1), (2, 0.6 + 2):
        dual.update(np.array([excess], float))
        assert dual.multipliers[0] == pytest.approx(expected)


def test_the_papers_schedule():
    assert [paper_weight(t) for t in (1, 3, 44, 45, 99)] == [1, 0.5, 2 / 45, 2 / 45, 2 / 45]


def test_a_multiplier_gives_back_half_of_its_move_only_when_its_violation_changes_sign():
    dual = AcceleratedDual(2, lambda t: Parameters(1))
    found = []
    for excess in np.array([[4, 4], [4, 4], [-1, 1], [-1, 1], [1, 1]], float):
        dual.take_back_half(excess)
        dual.update(excess)
        found.append(dual.dual.tolist())
    assert found == [[4, 4], [8, 8], [8 / 2 - 1, 9], [2, 10], [(4 + 2) / 2 + 1, 11]]
