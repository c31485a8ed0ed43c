"""What the suite compares: the defaults, the baselines, and the defaults with one rule turned off."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import tables

from suite.run import Run
from suite.summary import KEYS, LAGRANGIAN_RATES
from suite.tasks import TASKS

PENALTY_GRID = np.sqrt(2) ** (np.arange(8) - 3.5)  # times the task's own `penalty`


@dataclass(frozen=True)
class Variant:
    """One way to train and select.

    :param settings: Keywords for `ARCPO` or the callback.
    :param patches: For a rule that has no keyword: the dotted name of each thing to replace, and its value.
    :param algorithms: Those that it makes a difference to.
    :param tasks: Those that it makes a difference to.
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
_CONTINUOUS = "Throttle", "Warm start", "Safe trap", "Tracking", "Allocation", "Thermostat"
VARIANTS = {
    "defaults": Variant(),
    "reference": Variant(),  # the defaults again, on the code that the other variants were run on
    "without-look-ahead": Variant({"look_ahead": False}, algorithms=_ARCPO),
    "without-look-ahead-margin": Variant(
        patches={"training.arcpo.look_ahead.needs_margin": lambda _: False}, algorithms=_ARCPO
    ),
    "without-adaptive-kl": Variant({"adaptive_kl": False}, algorithms=_ARCPO),
    "without-staggering": Variant(
        patches={"training.arcpo.arcpo.CostVecEnv.can_reset_some": False}, algorithms=_ARCPO
    ),
    "without-range-features": Variant(
        patches={"policies.RangeExtractor.widen": lambda *_: None}, algorithms=_ARCPO
    ),
    "without-value-offset": Variant(
        patches={"training.arcpo.advantages.Transitions.value_offsets": lambda _: np.zeros(1)},
        algorithms=_ARCPO,
    ),
    "without-long-horizon": Variant({"gamma": 0.99}, algorithms=_ARCPO),
    "without-unit-conversion": Variant(
        patches={"constraints.duals.AcceleratedDual.rescale": lambda *_: None}
    ),
    "without-break-even": Variant(
        patches={"training.controller.schedule.break_even_multiplier": lambda scale, *_: 2 * scale}
    ),
    "without-margin": Variant({"margin": 0}),
    "without-smoothing": Variant(
        patches={"training.controller.schedule.SMOOTHING_FRACTION": 1e-9}, algorithms=_ARCPO
    ),
    "without-proportional-term": Variant({"lead": 0}),
    "without-entropy-bonus": Variant(patches={"training.controller.temperature.FIRST_TEMPERATURE": 0}),
    "without-overshoot-penalty": Variant(
        patches={"training.controller.temperature.OVERSHOOT_WEIGHT": 0}, tasks=_CONTINUOUS
    ),
    "without-value-loss-scaling": Variant({"scale_value_loss": False}, algorithms=["PPO"]),
    "without-std-annealing": Variant(
        patches={"training.controller.temperature.COSTLY_NOISE": np.inf}, tasks=_CONTINUOUS
    ),
    "without-risk-indicator": Variant(
        patches={"training.controller.cost_shaper.INDICATOR_MULTIPLIER": np.inf}, tasks=["Risk", "Budget"]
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
    if name == "defaults":
        tables.record("suite-sequential", key | run.against_sequential(policy), KEYS)
        curves = [" ".join(f"{value:.3g}" for value in column) for column in run.curves().T]
        tables.record(
            "suite-curves", key | dict(zip(("steps", "returns", "violations"), curves, strict=True)), KEYS
        )
