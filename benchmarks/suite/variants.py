"""What the suite compares: the defaults, the baselines, and the defaults with one rule turned off."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import tables

from safe_acrobot.agents.training.arcpo.learner import _units
from safe_acrobot.agents.training.arcpo.look_ahead import raised_step
from suite.run import Run
from suite.summary import FINAL_SEEDS, KEYS, LAGRANGIAN_RATES
from suite.tasks import TASKS

PENALTY_GRID = np.sqrt(2) ** (np.arange(8) - 3.5)  # times the task's own `penalty`


@dataclass(frozen=True)
class Variant:
    """One way to train and select.

    :param settings: Keywords for `ARCPO` or the callback.
    :param patches: For a rule that has no keyword: the dotted name of each thing to replace, and its value.
    :param algorithms: Those that it makes a difference to.
    :param tasks: Those that it is run on. A rule with none is for the robots, or for a clipped start.
    :param train: A baseline's own training, in place of the package's.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    patches: dict[str, Any] = field(default_factory=dict)
    algorithms: Sequence[str] = ("ARCPO", "PPO")
    tasks: Sequence[str] = tuple(TASKS)
    train: Callable[[Run], Any] | None = None

    def applies_to(self, algorithm: str, task: str) -> bool:
        return algorithm in self.algorithms and task in self.tasks

    @contextlib.contextmanager
    def patched(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in self.patches.items():
                stack.enter_context(mock.patch(f"safe_acrobot.agents.{name}", value))
            yield


def _lagrangian(rate: float) -> Variant:
    sums = [
        name
        for name, task in TASKS.items()
        if all(limit.of == "sum" and not limit.risk for limit in task.limits)
    ]
    return Variant(algorithms=["PPO"], tasks=sums, train=lambda run: run.train_lagrangian(rate))


def _fixed_penalty(factor: float) -> Variant:
    one_cost = [name for name, task in TASKS.items() if task.penalty]
    return Variant(
        algorithms=["PPO"],
        tasks=one_cost,
        train=lambda run: run.train_fixed_penalty(factor * (run.task.penalty or 0)),
    )


_ARCPO = ["ARCPO"]
_PPO = ["PPO"]
# Two limits, a sparse reward, costs of mixed sizes, a rare cost, a local optimum and quadratic costs.
ABLATED = "Garnet", "FrozenLake", "Mixed sizes", "Rare crash", "Safe trap", "Tracking"
_CONTINUOUS = "Throttle", "Warm start", "Safe trap", "Tracking"
_ablation = partial(Variant, tasks=ABLATED)
VARIANTS = {
    "defaults": Variant(),
    "reference": Variant(),  # the defaults again, on the code of the baselines and of the older ablations
    "with-acceleration": _ablation({"search_weight": 0.5}),
    "without-regularisation": _ablation({"regularization": 0}),
    "without-take-back-half": _ablation(
        patches={"training.controller.schedule.Schedule.takes_back_half": False}
    ),
    "without-look-ahead": _ablation({"look_ahead": False}, algorithms=_ARCPO),
    "without-look-ahead-bias": _ablation(
        patches={"training.arcpo.look_ahead.LookAhead.note_step": lambda *_: None}, algorithms=_ARCPO
    ),
    "without-look-ahead-reliability": _ablation(
        patches={"training.arcpo.trpo.raised_step": lambda *arguments: raised_step(*arguments[:3])},
        algorithms=_ARCPO,
    ),
    "without-damping": _ablation(
        patches={
            "training.arcpo.learner._units": lambda policy, split, size, **_: _units(
                policy, split, size, follow_std=False
            )
        },
        algorithms=_ARCPO,
        tasks=_CONTINUOUS,
    ),
    "without-adaptive-kl": _ablation({"adaptive_kl": False}, algorithms=_ARCPO),
    "without-staggering": _ablation(
        patches={"training.arcpo.arcpo.CostVecEnv.can_reset_some": False}, algorithms=_ARCPO, tasks=()
    ),
    "without-range-features": _ablation(
        patches={"policies.RangeExtractor.widen": lambda *_: None}, algorithms=_ARCPO, tasks=()
    ),
    "without-long-horizon": _ablation({"gamma": 0.99}, algorithms=_ARCPO, tasks=()),
    "without-smoothing": _ablation(
        patches={"training.controller.schedule.SMOOTHING_EPISODES": 1}, algorithms=_ARCPO, tasks=()
    ),
    "without-value-offset": _ablation(
        patches={"training.arcpo.advantages.Transitions.value_offsets": lambda _: np.zeros(1)},
        algorithms=_ARCPO,
    ),
    "without-unit-conversion": _ablation(
        patches={"constraints.duals.AcceleratedDual.rescale": lambda *_: None}, algorithms=_PPO
    ),
    "without-break-even": _ablation(
        patches={"training.controller.schedule.break_even_multiplier": lambda scale, *_: 2 * scale},
        algorithms=_PPO,
    ),
    "without-margin": _ablation({"margin": 0}),
    "without-proportional-term": _ablation({"lead": 0}, algorithms=_PPO),
    "without-entropy-bonus": _ablation(
        patches={"training.controller.temperature.Temperature._centred": lambda _, values: 0 * values}
    ),
    "without-overshoot-penalty": _ablation(
        patches={"training.controller.temperature.OVERSHOOT_WEIGHT": 0}, tasks=()
    ),
    "without-value-loss-scaling": _ablation(
        {"scale_value_loss": False}, algorithms=_PPO, tasks=[*ABLATED, "Risk"]
    ),
    "without-std-annealing": _ablation(
        patches={"training.controller.temperature.COSTLY_NOISE": np.inf}, algorithms=_PPO, tasks=_CONTINUOUS
    ),
    "without-risk-indicator": _ablation(
        patches={"training.controller.cost_shaper.INDICATOR_MULTIPLIER": np.inf}, tasks=["Risk"]
    ),
}
VARIANTS |= {f"lagrangian-{rate}": _lagrangian(rate) for rate in LAGRANGIAN_RATES}
VARIANTS |= {f"penalty-{place}": _fixed_penalty(factor) for place, factor in enumerate(PENALTY_GRID, 1)}


def run_variant(name: str, algorithm: str, task: str, seed: int) -> None:
    """Make one run, and record its row."""
    variant = VARIANTS[name]
    run = Run(TASKS[task], seed, rescale=algorithm == "ARCPO")
    with variant.patched():
        if variant.train is not None:
            policy = variant.train(run)
        elif algorithm == "ARCPO":
            policy = run.train_arcpo(**variant.settings)
        else:
            policy = run.train_ppo(**variant.settings)
        score = run.score(policy)
    key = dict(zip(KEYS, (name, algorithm, task, seed), strict=True))
    tables.record("suite", key | score, KEYS)
    if name == "defaults" and seed in FINAL_SEEDS:
        tables.record("suite-sequential", key | run.against_sequential(policy), KEYS)
        curves = [" ".join(f"{value:.3g}" for value in column) for column in run.curves().T]
        tables.record(
            "suite-curves", key | dict(zip(("steps", "returns", "violations"), curves, strict=True)), KEYS
        )
