"""How often `certify` passes the best of 20 runs that are all just over the limit."""

import warnings
from dataclasses import replace

import tables
import torch

from guarantees.certify import ENVS, EPISODES, LIMIT, Choice, mixture
from safe_acrobot.agents import certify
from safe_acrobot.agents.constraints.record import Record

RUNS = 20
TRIALS = 500

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    policy = mixture()
    runs = [policy.with_members([policy.members[run % 12]], [1.0]) for run in range(RUNS)]  # type: ignore[arg-type]
    passed = 0
    for seed in range(TRIALS):
        for run in runs:
            run.setup = replace(run.setup, record=Record())
        passed += certify(runs, Choice(ENVS), EPISODES, [LIMIT], seed, max_cost=1, progress_bar=False)[
            1
        ].feasible
    tables.write("coverage-runs", [{"runs": RUNS, "trials": TRIALS, "fraction passed": passed / TRIALS}])
    print(passed)
