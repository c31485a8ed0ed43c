"""A test within a budget of steps."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from guarantees.bounds import episodes_to_pass
from known import Arms, arms
from stable_baselines3 import PPO
from toys import SMALL, Always, Scripted, many

from safe_acrobot.agents import Limit, certify, evaluate, load_policy
from safe_acrobot.agents.constraints.training_setup import TrainingSetup

RISK = [Limit(0, risk=0.05)]
pytestmark = pytest.mark.filterwarnings("ignore:.*episodes cannot show")


def crashing(chance, envs=8):
    return Arms(lambda rng, arm: (arm, rng.random(len(arm)) < chance), 4, envs)


class Uneven(Scripted):
    """Episodes that crash are long, and the others short. It counts its steps."""

    taken = 0

    def __init__(self, chance, short=1, long=30):
        super().__init__(lambda env, _: env.length == long and not env.time)
        self.lengths = [short, long]
        self.chance = chance

    def reset(self, **arguments):
        result = super().reset(**arguments)
        self.length = self.lengths[int(self.np_random.random() < self.chance)]
        return result

    def step(self, action):
        self.taken += 1
        return super().step(action)


@pytest.mark.parametrize(("chance", "most"), [(0.005, 80), (0.025, 400)])
@pytest.mark.slow
def test_a_sound_policy_passes_soon(chance, most):
    assert np.median(episodes_to_pass(chance, 120)) <= most


@pytest.mark.parametrize("skip", [lambda env: env, lambda env: gym.wrappers.MaxAndSkipObservation(env, 3)])
@pytest.mark.parametrize("budget", [1500, 4000, 50_000])
@pytest.mark.parametrize("test", [evaluate, lambda *args, **kwargs: certify(*args, **kwargs)[1]])
@pytest.mark.slow
def test_test_steps_are_those_that_the_env_took_and_are_within_the_budget(test, budget, skip):
    env = many(lambda: skip(Uneven(0.035, 6, 30)), 4)
    report = test(arms([0.5, 0.5]), env, cost_limits=RISK, seed=0, max_steps=budget)
    assert report.test_steps == sum(env.get_attr("taken")) <= budget


def test_a_fixed_test_counts_its_steps_too():
    env = many(Uneven, 3, chance=0.2)
    assert evaluate(Always(0), env, 100, RISK, seed=0).test_steps == sum(env.get_attr("taken"))


def test_short_episodes_do_not_count_first():
    reports = [
        evaluate(Always(0), many(Uneven, 40, chance=0.1, long=50), None, RISK, seed, max_steps=2400)
        for seed in range(15)
    ]
    assert not any(report.feasible for report in reports)
    assert np.mean([report.mean_costs[0] for report in reports]) > 0.05


def test_budgets_that_keep_cutting_long_episodes_short_do_not_hide_them():
    env = Uneven(0.1, long=1000)
    report = None
    for seed in range(60):
        try:
            report = evaluate(Always(0), env, None, RISK, seed, max_steps=40, extend=report)
        except ValueError:  # the very first episode was long
            assert report is None
        assert report is None or not report.feasible
    assert report.episodes > 200 and report.mean_costs[0] == 0


def test_no_member_counts_first():
    env = Arms(lambda rng, arm: (arm, arm == 1), 2, 1)
    report = evaluate(arms([0.9, 0.1]), env, None, RISK, 0, max_steps=2000)
    assert not report.feasible and len(report.members) == 2


def test_a_test_that_cannot_pass_stops_early_and_says_what_to_do():
    broken = evaluate(Always(0), crashing(0.5), None, RISK, 0, max_steps=10**6)
    assert broken.test_steps < 100 and "Train for longer" in str(broken)
    tiny_risk = [Limit(0, risk=0.001)]
    short = evaluate(Always(0), crashing(0), None, tiny_risk, 0, max_steps=1000)
    assert short.test_steps < 100 and f"extend this test by about {short.steps_needed:,} steps" in str(short)
    assert evaluate(Always(0), crashing(0), seed=0, max_steps=short.steps_needed, extend=short).feasible


def test_a_seen_ceiling_is_looked_at_only_when_the_episodes_have_doubled():
    env = Arms(lambda rng, arm: (arm, rng.random(len(arm))), 2, 7)
    sizes = {
        evaluate(Always(0), env, None, [limit], 0, max_steps=10**5).episodes
        for limit in np.linspace(0.52, 0.6, 12)
    }
    assert {500, 1000} <= sizes <= {500 * 2**k for k in range(8)}


def test_episodes_is_a_second_cap():
    assert evaluate(Always(0), crashing(0.04), 300, [Limit(0, risk=0.2)], 0, max_steps=10**6).episodes < 100
    assert evaluate(Always(0), crashing(0.01), 20, RISK, 0, max_steps=10**6).episodes == 20


def test_an_extension_plays_fresh_episodes_with_the_same_seed_and_survives_a_file():
    def make():
        return Arms(lambda rng, arm: (rng.random(len(arm)), rng.random(len(arm)) < 0.045), 4)

    policy, report = certify(arms([0.5, 0.5, 0, 0]), make(), None, RISK, 0, max_steps=400)
    policy.save("policy")
    loaded = load_policy("policy")
    longer = evaluate(loaded, make(), seed=0, max_steps=400, extend=loaded.report)
    longest = evaluate(loaded, make(), seed=0, max_steps=400, extend=longer)
    assert longest.episodes == report.episodes + 800 == len(set(longest.evidence.episodes.returns))
    assert (
        longest.test_steps == 400 and sum(member.episodes for member in longest.members) == longest.episodes
    )


def test_an_extension_that_replays_the_same_data_is_refused():
    data = np.random.default_rng(0).random(999)

    def make():
        env = Arms(lambda rng, arm: (data[[env.played]], [0]), 2, 1)
        return env

    tiny_risk = [Limit(0, risk=0.001)]
    report = evaluate(Always(0), make(), None, tiny_risk, max_steps=100)
    with pytest.raises(ValueError, match="same sequence"):
        evaluate(Always(0), make(), max_steps=100, extend=report)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"policy": Always(1)}, "same policy"),
        ({"cost_limits": [Limit(0, risk=0.5), 9]}, "same cost_limits"),
        ({"env": gym.make("SafeAcrobot-v0", max_episode_steps=4)}, "same env"),
        ({"env": gym.make("SafeAcrobot-v0", max_episode_steps=3, reward_height=1)}, "same env"),
        ({"max_cost": [3, 3]}, "same max_cost"),
        ({"deterministic": True}, "same deterministic"),
        ({"max_steps": None}, "needs max_steps"),
    ],
)
def test_an_extension_refuses_any_other_test(change, words):
    same = {"policy": Always(0), "env": gym.make("SafeAcrobot-v0", max_episode_steps=3), "max_steps": 30}
    report = evaluate(**same, cost_limits=[*RISK, 9])
    evaluate(**same, cost_limits={"second_link": 9, "first_link": RISK[0]}, extend=report)
    with pytest.raises(ValueError, match=words):
        evaluate(**same | change, extend=report)


def test_a_model_that_has_learnt_since_is_another_policy():
    model = PPO("MlpPolicy", Scripted(), n_steps=8, batch_size=8)
    report = evaluate(model, Scripted(), None, RISK, max_steps=30)
    report = evaluate(model, Scripted(), max_steps=30, extend=report)
    with pytest.raises(ValueError, match="same policy"):
        evaluate(model.learn(8), Scripted(), max_steps=30, extend=report)


def test_a_fixed_test_cannot_be_extended():
    with pytest.raises(ValueError, match=r"fixed size.*max_steps"):
        evaluate(Always(0), crashing(0), max_steps=99, extend=evaluate(Always(0), crashing(0), 99, RISK))


@pytest.mark.parametrize("budget", [0, -1, 1.5, True, "9", np.nan, np.inf])
def test_a_budget_is_a_positive_integer(budget):
    with pytest.raises(ValueError, match="max_steps must be"):
        evaluate(Always(0), crashing(0), None, RISK, max_steps=budget)


def test_a_budget_that_is_too_small_for_one_episode_says_so():
    with pytest.raises(ValueError, match="too few for an episode"):
        evaluate(Always(0), many(Scripted, 4), None, RISK, max_steps=39)


@pytest.mark.parametrize("lengths", [None, (1, 1)])
def test_certify_selects_within_a_budget_whatever_it_knows_of_the_episodes(lengths):
    env = Arms(lambda rng, arm: (arm, rng.random(len(arm)) < 0.1 * (arm == 3)), 4)
    policy = arms(np.full(4, 0.25))
    policy.setup = TrainingSetup(lengths=lengths)
    report = certify(policy, env, None, RISK, 0, max_steps=3000)[1]
    assert report.feasible and report.mean_return >= 2 and report.test_steps == env.played < 2000


def test_the_command_extends_a_runs_own_test_and_keeps_the_result(cli):
    limits = ["--limits", "at_most=99, risk=0.01", 99]
    first = cli(
        "train", *SMALL, "--set", "episodes=999", *limits, "--steps", 800, "--max-steps", 5000, "--out", "run"
    )
    assert first.status == 3 and "evaluate run --extend --max-steps" in first.out
    result = cli("evaluate", "run", "--extend", "--max-steps", 30_000, "--json")
    assert result.status == 0 and result.json["steps"] == 800 and result.json["test_steps"] <= 30_000
    assert load_policy("run").report.feasible and '"feasible": true' in Path("run/report.json").read_text()
