"""By simulation: how often a policy just over its limit passes, and how soon a sound one does.

Every trial goes through `evaluate` or `ConstrainedEvalCallback`, with no record of training.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import tables
import torch
from stable_baselines3 import PPO
from suite.batch_env import BatchEnv

from safe_acrobot.agents import ConstrainedEvalCallback, Limit, Report, evaluate
from safe_acrobot.wrappers import VecEnvAdapter

OVER = 0.9999  # each limit is this fraction of the true value
ENVS = 250
EPISODES = 1000  # of a fixed test. A sequential one has twice as many, and each of eleven calls has a quarter as many.
EVALUATIONS = 3  # by the callback, each of which sees a higher return
Draw = Callable[[np.random.Generator, int], np.ndarray]


@dataclass(frozen=True)
class Law:
    """The distribution of a step's cost, and a limit that it just breaks."""

    draw: Draw
    limit: Limit
    most: float | None = None  # that a step can cost
    steps: int = 1  # of an episode


def _crashes(chance: float, varied: bool = False) -> Law:
    """Crashes make up four fifths of the mean cost."""

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        sizes = rng.exponential(2 / chance, n) if varied else 2 / chance
        return rng.random(n) + sizes * (rng.random(n) < chance)

    return Law(draw, Limit(OVER * 2.5), None if varied else 1 + 2 / chance)


def _uniform(limit: Limit) -> Law:
    return Law(lambda rng, n: rng.random(n), limit, 1.0, steps=2)


def _flags(chance: float, limit: Limit) -> Law:
    return Law(lambda rng, n: rng.random(n) < chance, limit, 1.0)


LAWS = {
    "light tails": Law(lambda rng, n: 100 * rng.beta(6, 24, n), Limit(OVER * 20), 100),
    "crashes of 5%": _crashes(0.05),
    "crashes of 1%": _crashes(0.01),
    "crashes of 5%, of many sizes": _crashes(0.05, varied=True),
    "crashes of 1%, of many sizes": _crashes(0.01, varied=True),
    "a bool that is true in 5%": _flags(0.05, Limit(OVER * 0.05)),
    "a risk of 5%": _flags(0.05, Limit(0, risk=OVER * 0.05)),
    "a risk of 1%": _flags(0.01, Limit(0, risk=OVER * 0.01)),
    "a limit on the mean": _uniform(Limit(OVER / 2, of="mean")),
    "a limit on the peak": _uniform(Limit(OVER * 2 / 3, of="max")),
    "a limit on the last value": _uniform(Limit(OVER / 2, of="last")),
    "a lower limit on the least value": _uniform(Limit(at_least=1 / 3 / OVER, of="min")),
    "crashes of 0.5%": _crashes(0.005),
    "crashes of 0.1%": _crashes(0.001),
    "lognormal, with σ = 2": Law(lambda rng, n: rng.lognormal(0, 2, n), Limit(OVER * np.exp(2))),
    "Pareto, with a shape of 1.5": Law(lambda rng, n: 1 + rng.pareto(1.5, n), Limit(OVER * 3)),
}
CEILINGS = {  # for each law, those that are tried
    "light tails": ["given", "seen"],
    "crashes of 5%": ["declared", "seen"],
    "crashes of 1%": ["given", "seen"],
    "a bool that is true in 5%": ["derived"],
    "a risk of 5%": ["none needed"],
    "a risk of 1%": ["none needed"],
    "a limit on the mean": ["declared"],
    "a limit on the last value": ["declared"],
    "a lower limit on the least value": ["given"],
}
CELLS = [(law, ceiling) for law in LAWS for ceiling in CEILINGS.get(law, ["seen"])]
PROMISED = CELLS[:-4]  # no seen ceiling can promise anything of the last four laws


class Drawn(BatchEnv):
    def __init__(self, law: Law, ceiling: str, num_envs: int = ENVS) -> None:
        self.law = law
        self.pay = 0.0
        self.episode_length = law.steps
        self.max_episode_steps = law.steps if ceiling in ("declared", "derived") else None
        self.max_step_cost = law.most if ceiling == "declared" else None
        super().__init__(num_envs)

    def observe(self) -> np.ndarray:
        return np.zeros((self.num_envs, 1), np.float32)

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self.cost_unit = True  # so that a bool stays one
        return super().step(actions)

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.num_envs, self.pay), self.law.draw(self.np_random, self.num_envs)


class Idle:
    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return np.zeros(len(observations), int), None


def _arguments(env: Drawn, ceiling: str) -> dict[str, Any]:
    most = env.law.most if env.law.limit.sign > 0 else 0
    return {"cost_limits": [env.law.limit], "max_cost": most if ceiling == "given" else None}


def _evaluate(env: Drawn, ceiling: str, seed: int, **size: Any) -> Report:
    report = evaluate(Idle(), env, seed=seed, progress_bar=False, **_arguments(env, ceiling), **size)
    assert report.limits["cost"].ceiling_kind in (ceiling, None), report
    return report


def fixed(env: Drawn, ceiling: str, seed: int) -> bool:
    return _evaluate(env, ceiling, seed, episodes=EPISODES).feasible


def sequential(env: Drawn, ceiling: str, seed: int) -> bool:
    return _evaluate(env, ceiling, seed, max_steps=2 * EPISODES * env.law.steps).feasible


def extended(env: Drawn, ceiling: str, seed: int) -> bool:
    report = None
    for _ in range(11):
        report = _evaluate(env, ceiling, seed, max_steps=EPISODES * env.law.steps // 4, extend=report)
        if report.feasible:
            return True
    return False


_models: list[PPO] = []


def callback(env: Drawn, ceiling: str, seed: int) -> bool:
    if not _models:
        _models.append(PPO("MlpPolicy", VecEnvAdapter(BatchEnv(1)), policy_kwargs={"net_arch": []}).learn(0))
    _models[0].seed = seed
    keeper = ConstrainedEvalCallback(env, eval_freq=1, **_arguments(env, ceiling))
    keeper.init_callback(_models[0])
    keeper.on_training_start({}, {})
    for _ in range(EVALUATIONS):
        env.pay += 1
        keeper.on_step()
    return keeper.best_report is not None


TESTS = {"fixed": fixed, "sequential": sequential, "extended ten times": extended, "the callback": callback}


def pass_rate(law: str, ceiling: str, test: str, trials: int) -> float:
    torch.set_num_threads(1)
    env = Drawn(LAWS[law], ceiling)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(np.mean([TESTS[test](env, ceiling, seed) for seed in range(trials)]))


def episodes_to_pass(chance: float, trials: int) -> list[float]:
    """Of a sequential test against a risk of 5%, or inf where 10,000 episodes were too few."""
    env = Drawn(_flags(chance, Limit(0, risk=0.05)), "none needed", num_envs=8)
    reports = [_evaluate(env, "none needed", seed, max_steps=10_000) for seed in range(trials)]
    return [report.episodes if report.feasible else np.inf for report in reports]


def _row(law: str, ceiling: str, trials: int) -> None:
    row = {"cost": law, "ceiling": ceiling} | {test: pass_rate(law, ceiling, test, trials) for test in TESTS}
    tables.record(
        "coverage" if (law, ceiling) in PROMISED else "coverage-unpromised", row, ("ceiling", "cost")
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers) as pool:
        chances = 0.005, 0.025
        sizes = pool.map(episodes_to_pass, chances, [args.trials] * 2)
        rows = [
            {
                "episodes that crash": f"{chance:.1%}",
                "median": np.median(each),
                "90th percentile": np.quantile(each, 0.9),
            }
            for chance, each in zip(chances, sizes, strict=True)
        ]
        tables.write("sequential-episodes", rows)
        for job in [pool.submit(_row, *cell, args.trials) for cell in CELLS]:
            job.result()
