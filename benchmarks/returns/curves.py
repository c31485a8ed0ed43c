"""The curve from one run of `ARCPO` with a `limit_range`, against the true optimum at each limit."""

import warnings
from collections.abc import Callable

import numpy as np
import tables
import torch
from suite import control_envs as control
from suite import offer_envs as offers
from suite.tasks import TASKS

from safe_acrobot.agents import ARCPO, tradeoff

SEEDS = 601, 602, 603
POINTS = 9
EPISODES = 20_000
# The suite's tasks whose optimum is a formula in the limit. The range is from half to twice the task's own limit.
OPTIMA: dict[str, Callable[[float], float]] = {
    "One step": offers.best_offers,
    "Mean": lambda limit: 30 * offers.best_offers(limit),
    "Sparse costs": offers.SparseCosts.optimum,
    "Tracking": control.Tracking.optimum,
    "Shipping": offers.Shipping.optimum,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows = []
    for name, optimum in OPTIMA.items():
        task = TASKS[name]
        ends = task.limits[0].threshold / 2, task.limits[0].threshold * 2
        limits = np.geomspace(*ends, POINTS)
        gaps = []
        for seed in SEEDS:
            agent = ARCPO(
                "MlpPolicy", task.make(task.envs), task.limits, limit_range={"cost": ends}, seed=seed
            )
            policy = agent.learn(task.steps).output_policy
            curve = tradeoff(policy, task.make(512), episodes=EPISODES, seed=seed, progress_bar=False)
            found = np.interp(limits, curve.limits, curve.returns, left=0)
            gaps += list(np.abs(found / list(map(optimum, limits)) - 1))
        within = f"{np.mean(np.array(gaps) <= 0.1):.0%}"
        rows.append({"task": name, "median gap": f"{np.median(gaps):.1%}", "points within 10%": within})
    tables.write("curves", rows)
    print(rows)
