"""Training from a policy whose actions are all clipped to one bound, with and without the rules for that case.

Long training with no limit often ends so. The suite's own warm start is too short for it.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import tables

from safe_acrobot.agents import ARCPO, ARCPOCallback
from safe_acrobot.scripts.comparison import as_text
from suite.run import Run
from suite.tasks import TASKS
from suite.variants import VARIANTS

TASK = replace(TASKS["Warm start"], warm_start=0)
FIRST_MEAN = 3.0  # the action range is ±1
FIRST_LOG_STD = -1.0
CASES = [
    ("ARCPO", "defaults"),
    ("ARCPO", "without-overshoot-penalty"),
    ("PPO", "defaults"),
    ("PPO", "without-overshoot-penalty"),
]
SEEDS = range(601, 621)
KEYS = "algorithm", "variant", "seed"


def _push_beyond_bound(policy: Any) -> None:
    policy.action_net.bias.data[:] = FIRST_MEAN
    policy.log_std.data[:] = FIRST_LOG_STD


def _train(run: Run, algorithm: str) -> Any:
    """The output policy."""
    if algorithm == "ARCPO":
        agent = ARCPO("MlpPolicy", run.log, run.limits, seed=run.seed)
        _push_beyond_bound(agent.policy)
        return agent.learn(TASK.steps).output_policy
    model = run.new_ppo()
    _push_beyond_bound(model.policy)
    callback = ARCPOCallback(run.limits)
    model.learn(TASK.steps, callback)
    return callback.output_policy


def run_case(algorithm: str, variant: str, seed: int) -> None:
    """Make one run, and record its row."""
    run = Run(TASK, seed)
    with VARIANTS[variant].patched():
        score = run.score(_train(run, algorithm))
    tables.record("clipped-start", dict(zip(KEYS, (algorithm, variant, seed), strict=True)) | score, KEYS)


def summary() -> str:
    rows = tables.read("clipped-start")
    lines = []
    for algorithm, variant in CASES:
        runs = [row for row in rows if (row["algorithm"], row["variant"]) == (algorithm, variant)]
        scores = [run["normalised_return"] if run["certified"] else 0 for run in runs]
        rule = "none" if variant == "defaults" else variant.removeprefix("without-").replace("-", " ")
        lines.append(
            {
                "algorithm": algorithm,
                "rule turned off": rule,
                "runs": len(runs),
                "certified": sum(run["certified"] for run in runs),
                "mean score": f"{np.mean(scores):.0%}",
                "mean excess cost": f"{np.mean([run['excess'] for run in runs]):.0%}",
            }
        )
    return as_text(lines)


if __name__ == "__main__":
    done = {tuple(row[key] for key in KEYS) for row in tables.read("clipped-start")}
    for case, seed in itertools.product(CASES, SEEDS):
        if (*case, seed) not in done:
            run_case(*case, seed)
    print(summary())
