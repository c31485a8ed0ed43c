"""The analysis behind the manual's verdict on the paper."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tables
from paper import collect, figures

from safe_acrobot.scripts.sweeps.plan import plan, read_sweep


def runs_of(sweep):
    return plan(read_sweep(Path(f"paper-{sweep}")))


@pytest.fixture
def docs(monkeypatch):
    shutil.copytree(tables.DOCS / "data", "docs/data")
    monkeypatch.setattr(tables, "DOCS", Path("docs"))
    return tables.DOCS


@pytest.mark.parametrize("sweep", collect.SWEEPS)
def test_the_tables_hold_every_run_of_the_shipped_sweeps_once(sweep):
    planned = [(run.config.env, run.label.partition(", env=")[0], run.config.seed) for run in runs_of(sweep)]
    rows = figures.rows_of(sweep, collect.SWEEPS[sweep])
    assert sorted((row["task"], row["method"], row["seed"]) for row in rows) == sorted(planned)


@pytest.mark.parametrize(("sweep", "name"), figures.SEARCHES.items())
@pytest.mark.slow
def test_the_winners_are_the_searchs_own_on_other_seeds(sweep, name):
    searched = [run.config for run in runs_of(sweep) if run.label == figures.searched(sweep)[0]["setting"]]
    again = [run.config for run in runs_of("winners") if run.label == f"{name} tuned, env={searched[0].env}"]
    differing = {key for key, value in again[0].values().items() if searched[0].values()[key] != value}
    assert differing == {"seed", "episodes", "max_members"}
    assert len(again) == 10 and not {run.seed for run in again} & {run.seed for run in searched}


def test_the_ablation_credits_each_ingredient_with_its_own_effect_whatever_the_seeds_luck(monkeypatch):
    worth = {"entropy": 10, "regularisation": 0, "acceleration": -3}
    rows = [
        row | {"return": 100 * row["seed"] + sum(x for name, x in worth.items() if name in row["method"])}
        for row in figures.rows_of("ablation")
    ]
    monkeypatch.setattr(tables, "read", lambda _: rows)
    expected = [(name, f"{x:+.1f} ({x:.1f} to {x:.1f})") for name, x in worth.items()]
    assert [(row["adding"], row["return"]) for row in figures.effects()] == 2 * expected


@pytest.mark.parametrize(("later", "expected"), [(40, 65_000), (0, 55_000), (51, 100_000)])
def test_the_limits_are_reached_when_both_costs_average_within_them(later, expected):
    steps = np.arange(1, 21) * 5000
    costs = np.where(steps <= 40_000, 100, later), np.zeros(20)
    assert (
        collect.steps_to_limits({"steps": steps} | dict(zip(collect.COSTS, costs, strict=True))) == expected
    )


@pytest.mark.slow
def test_collecting_one_sweep_keeps_the_others_and_the_figures_redraw(docs, cli):
    before = figures.methods("ablation")
    brief = [
        "seed=1",
        "steps=2000",
        "episodes=8",
        "round_episodes=4",
        "n_steps=20",
        "env_kwargs.max_episode_steps=20",
    ]
    cli(
        "sweep", "paper-figure", "--out", "paper-figure", "--workers", 1, *(f"--set={each}" for each in brief)
    )
    collect.collect(Path("paper-figure"))
    assert [row["seed"] for row in figures.rows_of("figure")] == [1] * 6 and figures.methods(
        "ablation"
    ) == before
    figures.draw_curves("figure"), figures.draw_search()
    assert sorted(path.name for path in (docs / "images").iterdir()) == [
        "paper-figure.png",
        "paper-search.png",
    ]
