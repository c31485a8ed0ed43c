"""`certify` with one rule of its selection turned off.

Whether one test passes is largely luck. So each of `ARCPO`'s runs is trained once, and then selected from and
tested several times with each variant.
"""

import argparse
import itertools

import numpy as np
import tables

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.scripts.comparison import as_text
from suite import comparisons, released
from suite.run import Run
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


def measure(task: str, seed: int) -> None:
    """Train once, and record a row for each variant."""
    run = Run(TASKS[task], seed, rescale=True)
    policy = run.train_arcpo()
    for name, variant in VARIANTS.items():
        candidates = _without_archive(policy) if name == "archive" else policy
        with variant.patched():
            reports = [run.test(candidates, seed * TESTS + test) for test in range(TESTS)]
        row = {
            "tests": TESTS,
            "certified": sum(report.feasible for report in reports),
            "normalised_return": np.mean([run.normalised(report.mean_return) for report in reports]),
            "score": np.mean([report.feasible * run.normalised(report.mean_return) for report in reports]),
        }
        tables.record("selection", {"variant": name, "task": task, "seed": seed} | row, KEYS)


def summary() -> str:
    rows = tables.read("selection")
    groups = {name: [row for row in rows if row["variant"] == name] for name in VARIANTS}
    defaults = groups.pop("defaults")
    lines = []
    for name, runs in groups.items():
        pairs = comparisons.paired(defaults, runs)
        certified = [sum(row["certified"] for row in side) for side in zip(*pairs, strict=True)]
        lines.append(
            {
                "rule turned off": name,
                "tests": sum(row["tests"] for row, _ in pairs),
                "change of mean score (95% interval)": comparisons.change(pairs, lambda row: row["score"]),
                "certified with, without": f"{certified[0]:.0f}, {certified[1]:.0f}",
            }
        )
    return as_text(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    done = [(row["task"], row["seed"]) for row in tables.read("selection")]
    for seed, task in itertools.product(parser.parse_args().seeds, TUNED_ON):
        if done.count((task, seed)) < len(VARIANTS):
            measure(task, seed)
    print(summary())
