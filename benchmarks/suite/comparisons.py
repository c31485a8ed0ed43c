"""The suite's paired comparisons: a rule against its absence, and the callback against its baselines."""

import itertools
from collections.abc import Callable

import numpy as np
import tables

from safe_acrobot.scripts.comparison import as_text
from suite.summary import ALGORITHMS, LAGRANGIAN_RATES, Row, describe, resampled, runs_of, score
from suite.tasks import TASKS

CODES = {"defaults": "present", "reference": "commit 80c5596"}  # these two have different seeds


def _variants(prefix: str) -> list[str]:
    """The variants that have runs, and whose names start so."""
    return sorted({row["variant"] for row in tables.read("suite") if row["variant"].startswith(prefix)})


def paired(first: list[Row], second: list[Row]) -> list[tuple[Row, Row]]:
    """The runs that have the same task and seed."""
    by_key = {(row["task"], row["seed"]): row for row in second}
    return [(row, by_key[key]) for row in first if (key := (row["task"], row["seed"])) in by_key]


def change(pairs: list[tuple[Row, Row]], measure: Callable[[Row], float]) -> str:
    """The change from the first run of each pair to the second, with its bootstrap interval.

    It is a mean and not an interquartile one, since a rule may matter on only a few tasks.
    """
    changes = np.array([measure(second) - measure(first) for first, second in pairs])
    low, high = np.percentile(changes[resampled([first for first, _ in pairs])].mean(1), [2.5, 97.5])
    return f"{changes.mean():+.1%} ({low:+.1%} to {high:+.1%})"


def effect(pairs: list[tuple[Row, Row]]) -> Row:
    """What changes from the first run of each pair to the second."""
    sides = list(zip(*pairs, strict=True))
    certified = [sum(row["certified"] for row in side) for side in sides]
    excess = [np.median([row["excess"] for row in side]) for side in sides]
    both_certified = [pair for pair in pairs if all(row["certified"] for row in pair)]
    return {
        "runs": len(pairs),
        "change of mean score (95% interval)": change(pairs, score),
        "change where both are certified": change(both_certified, score) if both_certified else "",
        "certified: defaults, variant": f"{certified[0]}, {certified[1]}",
        "median excess cost: defaults, variant": f"{excess[0]:.0%}, {excess[1]:.0%}",
    }


def ablation() -> list[Row]:
    """A row for each rule that has been turned off or on, and each algorithm."""
    lines = []
    for (defaults, code), variant, algorithm in itertools.product(
        CODES.items(), _variants("with"), ALGORITHMS
    ):
        if pairs := paired(runs_of(defaults, algorithm), runs_of(variant, algorithm)):
            lines.append(
                {"variant": variant.replace("-", " "), "algorithm": algorithm, "code": code} | effect(pairs)
            )
    return lines


def against_penalties() -> list[Row]:
    """For each task, PPO with the callback against the best certified run of the grid of fixed penalties.

    The best of the grid is taken for each seed, as a user would take it. Both figures are means over the seeds.
    """
    lines = []
    for task in TASKS:
        grid = [row for variant in _variants("penalty-") for row in runs_of(variant, "PPO", [task])]
        best = {row["seed"]: row for row in sorted(grid, key=score)}
        if pairs := paired(runs_of("reference", "PPO", [task]), list(best.values())):
            callback, penalty = np.mean([[score(row) for row in pair] for pair in pairs], axis=0)
            line = {"task": task, "seeds": len(pairs)}
            lines.append(line | {"the callback": f"{callback:.1%}", "the best penalty": f"{penalty:.1%}"})
    return lines


def against_lagrangian() -> list[Row]:
    """PPO with the callback against plain PPO-Lagrangian, on the tasks and seeds that the baseline has.

    The last row tunes the baseline: for each task and seed, it takes the best certified run of any learning rate.
    """
    baselines = {
        f"PPO-Lagrangian, learning rate {rate}": runs_of(f"lagrangian-{rate}", "PPO")
        for rate in LAGRANGIAN_RATES
    }
    every_run = [row for runs in baselines.values() for row in runs]
    best = list({(row["task"], row["seed"]): row for row in sorted(every_run, key=score)}.values())
    callback = [row for row, _ in paired(runs_of("reference", "PPO"), best)]
    methods = {"the callback": callback} | baselines | {"PPO-Lagrangian, the best of those runs": best}
    return [{"method": method} | describe(runs) for method, runs in methods.items() if runs]


def print_all() -> None:
    """Print each comparison that has runs."""
    for lines in ablation(), against_penalties(), against_lagrangian():
        if lines:
            print(f"\n{as_text(lines)}")
