"""Several runs, baselines, scenarios, the curve and the page."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import pytest
from constant_members import member_of, spec_of
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from toys import Always, many

from safe_acrobot.agents import Limit, LimitWarning, OutputPolicy, certify, evaluate, load_policy, tradeoff
from safe_acrobot.agents.constraints.training_setup import TrainingSetup

FIXTURES = Path(__file__).parents[3] / "fixtures"


class Throttle(gym.Env):
    """In its one step, an action of x earns about the root of x, and costs 1 with a probability of `danger` x."""

    observation_space = action_space = spaces.Box(0, 1, (1,))
    steps = 0

    def __init__(self, danger=1.0, name="wear", rare=0):
        self.danger, self.name, self.rare = danger, name, rare

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        Throttle.steps += 1
        x = float(np.ravel(action)[0])
        luck, noise = self.np_random.random(2)
        cost = float(self.rare) if self.rare else bool(luck < self.danger * x)
        info = {"cost": {self.name: cost}, "is_success": x > 0.25 and noise < 0.8}
        return np.zeros(1, np.float32), x**0.5 + 0.01 * noise, True, False, info


def envs(**arguments):
    return many(lambda: gym.wrappers.TimeLimit(Throttle(**arguments), 1), 10)


def run_of(*throttles, limit=0.4, name="wear"):
    members = [member_of([x], log_std=-20, round=index) for index, x in enumerate(throttles)]
    spec = spec_of(Throttle.observation_space, Throttle.action_space)
    return OutputPolicy(
        spec, members, np.full(len(members), 1 / len(members)), TrainingSetup({name: limit}, "cost")
    )


def test_the_best_of_several_runs_is_chosen_tested_once_and_saved():
    model = PPO("MlpPolicy", VecNormalize(envs()), policy_kwargs={"net_arch": [4]}, seed=0)
    model.policy.action_net.bias.data[:] = 0.27
    given = [run_of(0.05, 0.9), run_of(0.1), model, run_of(0.7)]
    Throttle.steps = 0
    policy, report = certify(given, envs(), 600, seed=0, single=True, deterministic=True)
    assert (
        report.feasible
        and report.episodes == 600
        and report.mean_return == pytest.approx(0.27**0.5, abs=0.02)
    )
    assert report.test_steps == Throttle.steps <= 3 * 600 * 1.3
    policy.save("best.safetensors"), policy.export("best.onnx")
    assert load_policy("best.safetensors").predict(np.float32([0.5]))[0] == pytest.approx(0.27, abs=0.02)
    assert "Throttle" in json.loads(onnx.load("best.onnx").metadata_props[0].value)["env"]


def test_the_test_of_the_best_run_shares_no_episode_with_the_choice(monkeypatch):
    starts = []
    reset = Throttle.reset
    monkeypatch.setattr(Throttle, "reset", lambda *a, **k: starts.append(found := reset(*a, **k)) or found)
    certify([run_of(0.1), run_of(0.2)], envs(), 50, seed=0)
    assert len({float(observation[0]) for observation, _ in starts}) == len(starts)


@pytest.mark.parametrize(
    ("other", "says"),
    [
        (lambda: run_of(0.1, limit=0.5), "same limits.*pass cost_limits"),
        (lambda: PPO("MlpPolicy", "CartPole-v1"), "same action space"),
        (lambda: Always(0.1), "among the baselines"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(other, says):
    with pytest.raises((ValueError, TypeError), match=says):
        certify([run_of(0.1), other()], envs(), 50)


def test_a_baseline_that_meets_the_limits_and_earns_more_is_named():
    baselines = {"today": Always(0.3), "reckless": Always(0.9), "twin": Always(0.1)}
    report = evaluate(run_of(0.1), envs(), 500, seed=0, baselines=baselines)
    difference, low, high = report.baselines["today"].return_difference
    assert low < 0.1**0.5 - 0.3**0.5 + 1e-4 and difference < high < 0
    assert "today meets the limits and EARNS MORE" in str(report) and "reckless breaks the limits" in str(
        report
    )
    unseeded = evaluate(run_of(0.1), envs(), 500, baselines=baselines)
    assert unseeded.baselines["twin"].mean_costs == unseeded.mean_costs  # they share their seeds even so
    assert report.success_rate == 0 and report.baselines["today"].success_rate == pytest.approx(0.8, abs=0.06)


def test_one_verdict_covers_every_scenario():
    report = evaluate(run_of(0.2), {"calm": envs(), "windy": envs(danger=3)}, 500, seed=0)
    assert [each.feasible for each in (*report.scenarios.values(), report)] == [True, False, False]
    assert report.mean_costs == report.scenarios["windy"].mean_costs and str(report).endswith(
        "scenarios: windy."
    )
    assert evaluate(run_of(0.2), {"calm": envs(), "still": envs(danger=0)}, 500, seed=0).feasible


def test_a_scenario_s_bad_episodes_do_not_count_in_another():
    policy = run_of(0.2, limit=5)
    report = evaluate(policy, {"storm": envs(rare=900), "calm": envs(rare=1)}, 500, seed=0)
    assert report.scenarios["calm"].feasible and not report.feasible


@pytest.mark.parametrize(
    "test", [evaluate, lambda *a, **k: certify([a[0], run_of(0.3, 0.5)], *a[1:], **k)[1]]
)
def test_the_budget_and_the_count_of_steps_cover_baselines_and_scenarios(test):
    Throttle.steps = 0
    scenarios = {"calm": envs(), "close": envs(danger=1.9)}
    report = test(run_of(0.2), scenarios, seed=0, max_steps=2000, baselines={"today": Always(0.39)})
    assert 1000 < report.test_steps == Throttle.steps <= 2000


def test_a_test_in_scenarios_is_extended_in_each():
    policy, scenarios = run_of(0.2), {"calm": envs(), "close": envs(danger=1.6)}
    first = evaluate(policy, scenarios, seed=0, max_steps=150, baselines={"today": Always(0.1)})
    later = evaluate(policy, scenarios, seed=0, max_steps=5000, extend=first)
    assert not first.feasible and later.feasible and "today" in later.scenarios["close"].baselines
    with pytest.raises(ValueError, match="same scenarios"):
        evaluate(policy, {"calm": envs()}, max_steps=100, extend=later)


def test_baselines_and_scenarios_survive_saving():
    policy, report = certify(
        run_of(0.1, 0.2), {"a": envs(), "b": envs()}, 100, seed=0, baselines={"x": Always(0.3)}
    )
    policy.save("policy.safetensors")
    loaded = load_policy("policy.safetensors").report
    assert loaded.to_dict() == report.to_dict() and str(loaded) == str(report)
    assert loaded.scenarios["b"].baselines["x"].return_difference[0] < 0


@pytest.mark.parametrize("limit", [0.4, Limit(0, risk=0.4)])
def test_the_curve_follows_the_true_one(limit):
    Throttle.steps = 0
    curve = tradeoff(run_of(0.1, 0.2, 0.35, 0.5, 0.7, 0.9, limit=limit), envs(), episodes=6000, seed=0)
    assert curve.limits[0] == pytest.approx(curve.lowest_cost) == pytest.approx(0.1, abs=0.04)
    assert curve.limits[-1] > 0.85 and (np.diff(curve.limits) > 0).all()
    np.testing.assert_allclose(curve.returns, curve.limits**0.5, rtol=0.1)
    truth = curve.limits**0.5 + 0.005
    assert ((curve.lower_returns < truth) & (truth < curve.upper_returns)).mean() > 0.7
    assert curve.test_steps == Throttle.steps
    assert "estimates" in str(curve)


def test_a_limit_below_anything_that_the_run_reached_is_said_to_be():
    with pytest.warns(
        LimitWarning, match=r"no snapshot of this run reaches .*0.05.* on wear: the best had 0.[23]"
    ):
        assert not certify(run_of(0.3, 0.9), envs(), 300, [0.05], seed=0)[1].feasible


def test_a_curve_keeps_to_its_budget_and_refuses_an_unknown_cost():
    assert tradeoff(run_of(0.1, 0.9), envs(), seed=0, max_steps=300).test_steps <= 300
    with pytest.raises(ValueError, match="did you mean 'wear'"):
        tradeoff(run_of(0.1, 0.9), envs(), "waer", 50)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text():
    name = '<script>alert("$x^{$")</script>'
    policy = run_of(0.1, 0.2, name=name)
    report = evaluate(policy, {name: envs(name=name)}, 500, seed=0, baselines={name: Always(0.3)})
    report.to_html("report.html", tradeoff(policy, envs(name=name), episodes=100, seed=0))
    page = Page("report.html")
    assert "script" not in page.tags and len(page.addresses) == 2
    assert all(address.startswith("data:") for address in page.addresses)
    for words in (
        "met its limits",
        f"The baseline {name} meets the limits and earns more",
        "does not cover",
        "Throttle",
    ):
        assert words in page.text


@pytest.mark.parametrize("run", ["format-1-arcpo", "format-2-limits", "format-3-ppo", "format-4-arcpo"])
def test_a_run_of_any_format_gives_a_page_with_its_own_verdict(run, cli):
    shutil.copytree(FIXTURES / run, "run")
    feasible = json.loads(Path("run/report.json").read_text())["feasible"]
    assert cli("report", "run").status == (0 if feasible else 3)
    text = Page("run/report.html").text
    assert ("was not shown to meet" in text) != feasible and "second_link" in text and "Training" in text
