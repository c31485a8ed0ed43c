"""The rules of selection, how each is turned off, and the table that compares them."""

import copy
from collections.abc import Callable
from operator import itemgetter

import numpy as np
import tables
from suite import comparisons
from suite.summary import Row
from suite.variants import Variant

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.scripts.comparison import as_text

KEYS = "variant", "family", "task", "seed"


def _sample_moments(samples: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([sample.mean() for sample in samples]), np.zeros(len(samples))


VARIANTS = {
    "defaults": Variant(),
    "archive": Variant(),
    "larger z-score": Variant(patches={"testing.certificate.selection.AFFORDABLE_LOSS": -1}),
    "shrinkage": Variant(patches={"testing.certificate.estimates.shrink": _sample_moments}),
}


def _with_own_record(policy: OutputPolicy) -> OutputPolicy:
    """So that each test is as the first."""
    policy = copy.copy(policy)
    policy.setup = copy.deepcopy(policy.setup)
    return policy


def compare(
    policy: OutputPolicy,
    test: Callable[[OutputPolicy, int], tuple[bool, float]],
    count: int,
    key: Row,
) -> None:
    """Record a row for each variant.

    :param policy: As training left it.
    :param test: From a policy and a seed to whether it is certified, and its normalised return.
    :param count: The number of tests with each variant.
    :param key: The run's family of tasks, its task and its seed.
    """
    seeds = range(key["seed"] * count, (key["seed"] + 1) * count)
    for name, variant in VARIANTS.items():
        if name == "archive" and key["family"] == "made up":  # they were not trained, so they have none
            continue
        # Archived members have a weight of 0, which `reweighted` leaves out.
        candidates = policy.reweighted(policy.weights) if name == "archive" else policy
        with variant.patched():
            certified, returns = np.transpose([test(_with_own_record(candidates), seed) for seed in seeds])
        row = {
            "tests": count,
            "certified": certified.sum(),
            "normalised_return": returns.mean(),
            "score": np.mean(certified * returns),
        }
        tables.record("selection", {"variant": name} | key | row, KEYS)


def summary() -> str:
    """A row for each rule, and each family of tasks."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in tables.read("selection"):
        groups.setdefault((row["variant"], row["family"]), []).append(row)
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
