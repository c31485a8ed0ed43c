import numpy as np
import pytest
from guarantees.bounds import PROMISED, pass_rate
from scipy import stats
from toys import Always, Scripted

from safe_acrobot.agents import Limit, LimitWarning, evaluate
from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.report.bounds import ConfidenceBounds, betting
from safe_acrobot.wrappers import CostError


def report_of(numbers, *limits, most=np.inf):
    table = np.column_stack([0 * numbers.reshape(len(numbers), -1)[:, 0], numbers, np.ones(len(numbers))])
    confidence_bounds = ConfidenceBounds(Limits(limits), np.full(len(limits), most))
    return Report.of(Episodes(table), ("heat", *"bcde")[: len(limits)], confidence_bounds)


@pytest.mark.parametrize(
    ("law", "ceiling", "test", "trials"),
    [
        *((law, ceiling, "fixed", 100) for law, ceiling in PROMISED),
        ("crashes of 1%", "seen", "sequential", 200),
        ("a risk of 5%", "none needed", "extended ten times", 100),
        ("crashes of 1%", "seen", "the callback", 60),
    ],
)
@pytest.mark.slow
def test_a_policy_just_over_its_limit_seldom_passes(law, ceiling, test, trials):
    """`make benchmark NAME=guarantees.bounds` has the trials to tell 5% from this."""
    assert pass_rate(law, ceiling, test, trials) * trials <= stats.binom.ppf(0.995, trials, 0.05)


@pytest.mark.parametrize("chance", [0.02, 0.3])
def test_the_betting_bound_is_wrong_at_most_one_time_in_twenty_at_any_size(chance):
    """Exactly, for a cost that is 0 or 1."""
    for size in 10, 200, 1000:
        fractions = np.arange(size + 1) / size
        bounds = np.array(
            [betting(np.array([0.0, 1]), np.array([1 - f, f]), size, 0.05, 1) for f in fractions]
        )
        assert stats.binom.pmf(np.arange(size + 1), size, chance) @ (bounds < chance) <= 0.05


def test_with_max_cost_a_few_episodes_show_no_more_than_the_chance_of_missing_a_crash_allows():
    """A policy that crashes with probability p shows no crash in n episodes with probability (1 - p)ⁿ."""
    for episodes in 5, 30:
        least_bound = 100 * (1 - 0.05 ** (1 / episodes))
        assert (
            least_bound
            <= report_of(np.zeros(episodes), 50, most=100).cost_upper_bounds[0]
            < 1.25 * least_bound
        )


@pytest.mark.parametrize(
    ("limit", "most", "says"),
    [
        (10006, np.inf, "limit 10006;"),
        (0.00099996, np.inf, "limit 0.00099996;"),
        (5, 12344, "more than 12344 "),
    ],
)
def test_the_users_numbers_are_printed_as_given(limit, most, says):
    assert says in str(report_of(np.zeros(400), limit, most=most))
    assert "against 1.25%" in str(report_of(np.zeros(400), Limit(0, risk=0.0125)))


@pytest.mark.parametrize("most", [100, np.inf])
def test_a_policy_at_a_third_of_its_limit_passes_a_test_of_the_default_size(most):
    crashes = 100.0 * (np.random.default_rng(0).random((30, 1000)) < 0.02)
    assert all(report_of(costs, 6, most=most).feasible for costs in crashes)


@pytest.mark.parametrize("episodes", [20, 300])
@pytest.mark.parametrize(
    ("law", "arguments", "mean"),
    [
        ("normal", (50, 20), 50),
        ("binomial", (1, 0.01), 0.01),
        ("binomial", (1, 0.3), 0.3),
        ("poisson", (0.2,), 0.2),
        ("exponential", (1,), 1),
        ("lognormal", (0, 1), np.exp(0.5)),
    ],
)
def test_without_it_the_same_holds_once_training_has_seen_the_tail(law, arguments, mean, episodes):
    draw = getattr(np.random.default_rng(0), law)
    confidence_bounds = ConfidenceBounds(Limits([mean]), np.array([np.inf]))
    worst = draw(*arguments, 1000).max()
    shares = np.full(episodes, 1 / episodes)
    samples = draw(*arguments, (200, episodes)).astype(float)
    assert (
        np.mean(
            [confidence_bounds.bound(0, x, shares, episodes, max(worst, x.max())) < mean for x in samples]
        )
        <= 0.05
    )


def test_the_bounds_hold_jointly_and_are_within_twice_students():
    confidence_bounds = ConfidenceBounds(Limits([50] * 5), np.full(5, np.inf))
    shares = np.full(1000, 1 / 1000)
    samples = np.random.default_rng(0).normal(50, 10, (100, 5, 1000))
    bounds = np.array(
        [[confidence_bounds.bound(0, x, shares, 1000, x.max()) for x in costs] for costs in samples]
    )
    assert (bounds < 50).any(1).mean() <= 0.05 and bounds.mean() - 50 < 2 * 2.326 * 10 / np.sqrt(1000)


@pytest.mark.parametrize("limit", [0, 1])
def test_a_seen_ceiling_is_never_enough_on_fewer_than_500_episodes(limit):
    few = report_of(np.zeros(499), limit)
    assert not few.feasible and few.episodes_needed == 500
    assert all(words in str(few) for words in ("about 500 episodes", "max_cost", "risk=", "never seen"))
    assert "with 95% confidence, if what was assumed" in str(report_of(np.zeros(500), limit))


def test_a_report_says_what_it_assumed_or_was_given():
    costs = np.tile([1.0, 3.0], 250)
    assert "Assumed: no episode has more than 5, going by the worst seen, 3, but up to 0.6%" in str(
        report_of(costs, 5)
    )
    assert "Given: no episode has more than 4" in str(report_of(costs, 5, most=4))


def test_episodes_needed_is_enough_and_every_verdict_says_what_to_do():
    costs = np.tile([1.0, 3.0], 250)
    needed = report_of(costs, 2.1).episodes_needed
    assert 500 < needed < 4000 and report_of(np.resize(costs, needed), 2.1).feasible
    assert report_of(costs, 1.9).episodes_needed is None is report_of(costs, 3).episodes_needed
    assert "Train for longer" in str(report_of(costs, 1.9))
    assert "train to a tighter limit" in str(report_of(costs, 2))


def test_a_bound_has_enough_digits_to_agree_with_the_verdict():
    assert "upper bound 50.0001, limit 50;" in str(report_of(np.full(99, 50.0001), 50))


@pytest.mark.parametrize("cost", [0.1, np.float32(0.1)])
def test_three_tenths_meet_a_limit_of_three_tenths(cost):
    assert evaluate(Always(0), Scripted(lambda *_: cost, 3), 500, [0.3]).feasible


def test_an_episode_past_max_cost_is_an_error():
    with pytest.raises(CostError, match="was 10, past its max_cost of 9"):
        evaluate(Always(0), Scripted(), 2, [5], max_cost=[9])


def test_a_risk_is_reported_in_the_users_words_with_clopper_and_pearsons_bound():
    report = report_of(np.repeat([90.0, 70], [21, 979]), Limit(80, of="max", risk=0.05))
    assert "heat: the peak passed 80 in 2.1% of episodes; at most 3%, against 5%" in str(report)
    assert report.limits["heat"].bound == pytest.approx(0.0301, abs=1e-4) and report.limits["heat"].met


def test_a_lower_limit_has_a_lower_bound():
    result = report_of(np.tile([0.4, 0.6], 250), Limit(at_least=0.3, of="last")).limits["heat"]
    assert result.estimate == pytest.approx(0.5) and 0.48 < result.bound < 0.495 and result.met


def test_a_risk_too_small_to_show_is_said_before_any_step():
    with pytest.warns(LimitWarning, match="at least 299"), pytest.raises(ZeroDivisionError):
        evaluate(Always(0), Scripted(lambda *_: 1 / 0), 100, [Limit(0, risk=0.01)])


def test_an_episode_that_never_ends_is_warned_of_and_then_refused(monkeypatch):
    monkeypatch.setattr("safe_acrobot.agents.testing.evaluation.evaluator.STEPS_BEFORE_WARNING", 20)
    monkeypatch.setattr("safe_acrobot.agents.testing.evaluation.evaluator.MAX_EPISODE_STEPS", 50)
    with (
        pytest.warns(UserWarning, match="no episode has ended"),
        pytest.raises(ValueError, match="TimeLimit"),
    ):
        evaluate(Always(0), Scripted(length=np.inf), 1, [1])
