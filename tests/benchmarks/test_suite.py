"""The suite's optima, and the arithmetic of its comparisons."""

import numpy as np
import pytest
import tables
from suite import comparisons
from suite.tasks import TASKS

# For each task, the best action for an observation, worked out apart from the formula of its optimum.
BEST_POLICIES = {
    "Thermostat": lambda observations: 2 * 0.75 * observations**2 - 1,
    "Shipping": lambda observations: (observations[:, 0] > 0.4).astype(int) + (observations[:, 0] > 0.8),
    "Investment": lambda observations: (observations[:, 1] < 9.5 / 30).astype(int),
    "Service floor": lambda observations: (observations[:, 0] > 0.75).astype(int),
    "Throttle": lambda observations: observations * np.sqrt(1.2),
}


@pytest.mark.parametrize("name", BEST_POLICIES)
def test_the_best_policy_earns_the_optimum_and_is_on_the_limit(name):
    task = TASKS[name]
    envs = task.make(4000)
    observations, _ = envs.reset(seed=0)
    totals = np.zeros(2)
    for _ in range(envs.episode_length):
        observations, rewards, _, _, infos = envs.step(BEST_POLICIES[name](observations))
        totals += rewards.mean(), infos["cost"].mean()
    limit = task.limits[0]
    assert totals[0] == pytest.approx(task.optimum, rel=0.01)
    assert totals[1] / (envs.episode_length if limit.of == "mean" else 1) == pytest.approx(
        limit.threshold, 0.005
    )


def with_runs(monkeypatch, *runs):
    columns = "variant", "seed", "normalised_return", "certified"
    rows = [dict(zip(columns, run, strict=True), algorithm="PPO", task="Risk", excess=0) for run in runs]
    monkeypatch.setattr(tables, "read", lambda name: rows)


def test_an_ablation_pairs_seeds_and_scores_an_uncertified_run_as_0(monkeypatch):
    with_runs(
        monkeypatch,
        ("defaults", 1, 0.9, True),
        ("defaults", 2, 0.8, True),
        ("defaults", 3, 0.1, True),
        ("without-margin", 1, 1.2, False),
        ("without-margin", 2, 0.9, True),
    )
    (line,) = comparisons.ablation()
    assert line["runs"] == 2
    assert line["change of mean score (95% interval)"] == "-40.0% (-90.0% to +10.0%)"
    assert line["change where both are certified"] == "+10.0% (+10.0% to +10.0%)"
    assert line["certified: defaults, variant"] == "2, 1"


def test_the_penalty_to_beat_is_each_seeds_best_certified_one(monkeypatch):
    with_runs(
        monkeypatch,
        ("reference", 1, 0.9, True),
        ("reference", 2, 0.8, True),
        ("penalty-1", 1, 1.5, False),
        ("penalty-2", 1, 0.6, True),
        ("penalty-1", 2, 1.0, True),
        ("penalty-2", 2, 0.5, True),
    )
    (line,) = comparisons.against_penalties()
    assert (line["the callback"], line["the best penalty"]) == ("85.0%", "80.0%")


def test_the_callback_meets_ppo_lagrangian_on_the_same_runs_and_at_its_best_rate(monkeypatch):
    with_runs(
        monkeypatch,
        ("reference", 1, 0.9, True),
        ("reference", 2, 0.8, True),
        ("reference", 3, 0.1, True),
        ("lagrangian-0.01", 1, 1.5, False),
        ("lagrangian-0.01", 2, 1.0, True),
        ("lagrangian-0.1", 1, 0.6, True),
        ("lagrangian-0.1", 2, 0.5, True),
    )
    lines = comparisons.against_lagrangian()
    assert [line["runs"] for line in lines] == [2, 2, 2, 2]
    means = [line["IQM of return (95% interval)"].split()[0] for line in lines]
    assert means == ["85.0%", "50.0%", "55.0%", "80.0%"]
