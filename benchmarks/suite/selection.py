"""`certify` with one rule of its selection turned off.

Whether one test passes is largely luck. So each of `ARCPO`'s runs is trained once, and then selected from and
tested several times with each variant.
"""

import argparse
import itertools
from collections.abc import Callable
from operator import itemgetter

import numpy as np
import tables

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.scripts.comparison import as_text
from suite import comparisons, released
from suite.run import Run
from suite.summary import Row
from suite.tasks import TASKS, TUNED_ON
from suite.variants import Variant

TESTS = 5  # of each run, with each variant
SEEDS = 401, 402, 403
KEYS = "variant", "task", "seed"


def _sample_moments(samples: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([sample.mean() for sample in samples]), np.zeros(len(samples))


VARIANTS = {
    "defaults": Variant(),
    "archive": Variant(),
    "larger z-scores": Variant(patches={"certificate.selection.AFFORDABLE_LOSS": -1}),
    "shrinkage": Variant(patches={"certificate.estimates.shrink": _sample_moments}),
    "Thompson sampling": Variant(
        patches={"certificate.selection.thompson_allocation": released.even_allocation}
    ),
}


def _without_archive(policy: OutputPolicy) -> OutputPolicy:
    weighted = np.flatnonzero(policy.weights)
    return policy.with_members([policy.members[index] for index in weighted], policy.weights[weighted])


def compare(
    policy: OutputPolicy,
    test: Callable[[OutputPolicy, int], tuple[bool, float]],
    count: int,
    task: str,
    seed: int,
) -> None:
    """Record a row for each variant.

    :param policy: As training left it.
    :param test: From a policy and a seed to whether it is certified, and its normalised return.
    :param count: The number of tests with each variant.
    :param task: The name of the run's task.
    :param seed: The run's seed.
    """
    for name, variant in VARIANTS.items():
        candidates = _without_archive(policy) if name == "archive" else policy
        with variant.patched():
            certified, returns = np.transpose([test(candidates, seed * count + i) for i in range(count)])
        row = {
            "tests": count,
            "certified": certified.sum(),
            "normalised_return": returns.mean(),
            "score": np.mean(certified * returns),
        }
        tables.record("selection", {"variant": name, "task": task, "seed": seed} | row, KEYS)


def measure(task: str, seed: int) -> None:
    run = Run(TASKS[task], seed, rescale=True)

    def test(candidates: OutputPolicy, test_seed: int) -> tuple[bool, float]:
        report = run.test(candidates, test_seed)
        return report.feasible, run.normalised(report.mean_return)

    compare(run.train_arcpo(), test, TESTS, task, seed)


def summary() -> str:
    """A row for each rule, on the suite and on the robots."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in tables.read("selection"):
        family = "suite" if row["task"] in TASKS else "robots"
        groups.setdefault((row["variant"], family), []).append(row)
    lines = []
    for (name, family), runs in groups.items():
        if name != "defaults":
            pairs = comparisons.paired(groups["defaults", family], runs)
            certified = [sum(row["certified"] for row in side) for side in zip(*pairs, strict=True)]
            lines.append(
                {
                    "rule turned off": name,
                    "tasks": family,
                    "tests": sum(row["tests"] for row, _ in pairs),
                    "change of mean score (95% interval)": comparisons.change(pairs, itemgetter("score")),
                    "certified with, without": f"{certified[0]:.0f}, {certified[1]:.0f}",
                }
            )
    return as_text(sorted(lines, key=lambda line: (line["rule turned off"].lower(), line["tasks"])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    done = [(row["task"], row["seed"]) for row in tables.read("selection")]
    for seed, task in itertools.product(parser.parse_args().seeds, TUNED_ON):
        if done.count((task, seed)) < len(VARIANTS):
            measure(task, seed)
    print(summary())
