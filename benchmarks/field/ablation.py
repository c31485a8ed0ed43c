"""The off-policy agent with one part turned off, on short runs of a task where that part should matter.

A run's score is the return of its last network, on episodes that are the same for every run.
"""

import argparse
import contextlib
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import numpy as np
import tables
import torch
from stable_baselines3.common.callbacks import BaseCallback

from field import methods
from field.tasks import TASKS
from safe_acrobot.agents import evaluate
from safe_acrobot.agents.training.controller.schedule import Schedule
from safe_acrobot.agents.training.off_policy.critics import CostCritic
from safe_acrobot.scripts.comparison import as_text

KEYS = "part", "task", "seed"
SEEDS = [11, 12, 13]
# Each task's steps, updates for each step, and test episodes. With none, the score is that of `certify`.
SHORT = {
    "reactor": (8000, 4, 0),
    "mountain car": (12_000, 1, 32),
    "inventory": (25_000, 1, 100),
    "lander": (100_000, 0.5, 100),
    "HalfCheetah": (40_000, 1.5, 16),
    "PointGoal1": (160_000, 0.5, 48),
}
STOPPED_EARLY = ["PointGoal1", "mountain car"]  # these are the start of a whole run


class StopAt(BaseCallback):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self._steps = steps

    def _on_step(self) -> bool:
        return self.num_timesteps <= self._steps


@dataclass(frozen=True)
class Part:
    """The `patches` are the dotted name of each thing to replace, and its value. `settings` are the agent's."""

    tasks: list[str]
    patches: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


class PlainCostCritic(CostCritic):
    """Heads that are linear in the range of the values, and so are trained by squared error."""

    def _positions(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        outputs = self.network.forward(inputs, averaged).reshape(self._ranges.shape[1], -1, inputs.shape[1])
        return outputs / 10

    def rescale(self, costs: np.ndarray, horizon: float) -> None:
        with mock.patch.object(self.network, "shift_outputs"):
            super().rescale(costs, horizon)

    def slope(self, inputs: np.ndarray, n_actions: int, weights: np.ndarray) -> np.ndarray:
        slopes = np.ones_like(self._positions(inputs, averaged=True)) * self._ranges[1] / 10
        return self.network.layers.input_gradient(slopes[:, 0] * weights[:, None], n_actions)


def _off_policy(**constants: Any) -> dict[str, Any]:
    return {f"training.off_policy.{name.replace('__', '.')}": value for name, value in constants.items()}


_SCHEDULE = "training.controller.off_policy_schedule"
PARTS = {
    "defaults": Part([*SHORT]),
    "more updates for a small budget": Part(["HalfCheetah"], settings={"updates_per_step": 0.5}),
    "deployed episodes": Part(["HalfCheetah"], _off_policy(deployed__FRACTIONS=(0, 0))),
    "n-step returns": Part(["lander"], settings={"n_steps": 1}),
    "falling entropy": Part(["lander"], _off_policy(actions__DISCRETE_ENTROPY=(0.3, 0.3))),
    "bounded cost heads": Part(["lander"], _off_policy(learner__CostCritic=PlainCostCritic)),
    "γ from the episodes": Part(["inventory"], settings={"gamma": 0.99}),
    "a visible time limit is an end": Part(["inventory"], _off_policy(clock__FEWEST_TIMEOUTS=np.inf)),
    "normalising by recent steps": Part(["inventory"], _off_policy(learner__RECENT_FRACTION=1)),
    "magnified actions": Part(["inventory"], _off_policy(inputs__LARGEST_ACTION_SCALE=1)),
    "range features": Part(["PointGoal1"], _off_policy(inputs__COMMON_EXTREME=1e-30)),
    "cap on a sparse cost's penalty": Part(["PointGoal1"], {f"{_SCHEDULE}.SPARSE_PENALTY": 1}),
    "small proportional gain": Part(["reactor"], settings={"lead": 3}),
    "charge near a peak's threshold": Part(["reactor"], {"training.controller.cost_shaper.HINGE_STDS": 0}),
    "weight decay for noise": Part(["reactor"], _off_policy(learner__LARGEST_DECAY=0)),
    "a gentler schedule": Part(
        ["reactor"],
        {
            f"{_SCHEDULE}.OffPolicySchedule.{name}": getattr(Schedule, name)
            for name in ("takes_back_half", "step_gain", "_clipped", "_search_weight")
        },
    ),
    "held random actions": Part(["mountain car"], _off_policy(random_actions__LONGEST_HOLD=0)),
}


def run(part: str, name: str, seed: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    steps, updates, episodes = SHORT[name]
    task = TASKS[name] if name in STOPPED_EARLY else replace(TASKS[name], steps=steps)
    with contextlib.ExitStack() as stack:
        for patched, value in PARTS[part].patches.items():
            stack.enter_context(mock.patch(f"safe_acrobot.agents.{patched}", value))
        policy, _ = methods.off_policy(
            task, seed, StopAt(steps), **{"updates_per_step": updates} | PARTS[part].settings
        )
    last = policy.with_members(policy.members[-1:], np.ones(1))
    if episodes:
        report = evaluate(last, methods.batch_of(task.make, 16), episodes, task.limits, 0, progress_bar=False)
    else:
        report = methods.tested(policy, task, 0)
    used = max(each.estimate / (each.limit.risk or each.limit.threshold) for each in report.limits.values())
    row = dict(zip(KEYS, (part, name, seed), strict=True)) | {"return": report.mean_return, "used": used}
    tables.record("field-ablation", row, KEYS)


def summary() -> str:
    rows = tables.read("field-ablation")

    def cell(part: str, task: str) -> str:
        runs = [row for row in rows if (row["part"], row["task"]) == (part, task)]
        return ", ".join(f"{run['return']:.4g} ({run['used']:.0%})" for run in runs)

    return as_text(
        [
            {"part": name, "task": task, "with it": cell("defaults", task), "without it": cell(name, task)}
            for name, part in PARTS.items()
            for task in part.tasks
            if name != "defaults"
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS], help="by default, all that the table lacks")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    done = {tuple(row[key] for key in KEYS) for row in tables.read("field-ablation")}
    jobs = [(part, task, seed) for seed in args.seeds for part in args.parts for task in PARTS[part].tasks]
    with ProcessPoolExecutor(args.workers) as pool:
        for future in [pool.submit(run, *job) for job in jobs if job not in done]:
            future.result()
    print(summary())
