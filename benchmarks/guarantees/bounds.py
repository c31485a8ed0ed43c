"""By simulation: how often a policy just over its limit passes, and how often one well within it does."""

from collections.abc import Callable
from functools import partial

import numpy as np
import tables

from safe_acrobot.agents.episodes import EpisodeTracker
from safe_acrobot.agents.limits import Limit, Limits
from safe_acrobot.agents.report.bounds import ConfidenceBounds

MOST = 100.0
# name: (draws an episode's cost, its mean)
LAWS: dict[str, tuple[Callable[[np.random.Generator, tuple[int, int]], np.ndarray], float]] = {
    "light tails": (lambda rng, size: MOST * rng.beta(6, 24, size), 20),
    "heavy tails": (lambda rng, size: np.minimum(rng.random(size) ** (-2 / 3), MOST), 3 - 2 / np.sqrt(MOST)),
    "rare crashes": (lambda rng, size: MOST * (rng.random(size) < 0.02), 2),
}
STEPS = 4  # of an episode in the test of each kind, each with a cost from 0 to 1


def _passing(confidence_bounds: ConfidenceBounds, numbers: np.ndarray) -> float:
    """`numbers` has a row of episodes for each test."""
    n = numbers.shape[1]
    scores = confidence_bounds.constraint_values(numbers[..., None])[..., 0]
    bounds = [confidence_bounds.bound(0, sample, np.full(n, 1 / n), n, sample.max()) for sample in scores]
    return float(np.mean(bounds <= confidence_bounds.limits.constraint_limits[0]))


def pass_rate(law: str, episodes: int, limit_over_mean: float, tests: int, max_cost: float = MOST) -> float:
    draw, mean = LAWS[law]
    confidence_bounds = ConfidenceBounds(Limits([limit_over_mean * mean]), np.array([max_cost]))
    return _passing(confidence_bounds, draw(np.random.default_rng(0), (tests, episodes)))


def _of_kind(limit: Limit, episodes: int, tests: int) -> float:
    """With no max_cost."""
    limits = Limits([limit])
    ended = np.zeros((STEPS, episodes * tests), bool)
    ended[-1] = True
    signals = np.random.default_rng(0).random((*ended.shape, 2))
    numbers = EpisodeTracker(limits.kinds, 1.0).add(signals, ended).finished.costs
    return _passing(ConfidenceBounds(limits, np.array([np.inf])), numbers.reshape(tests, episodes))


KINDS = {
    name: partial(_of_kind, limit)
    for name, limit in {
        "risk": Limit(0.99, of="max", risk=0.9999 * (1 - 0.99**STEPS)),
        "mean": Limit(0.4999, of="mean"),
        "max": Limit(0.7999, of="max"),
        "min": Limit(at_least=0.2001, of="min"),
        "last": Limit(0.4999, of="last"),
        "at_least": Limit(at_least=2.0001),
    }.items()
}

if __name__ == "__main__":
    sizes = 5, 30, 59, 100, 200, 1000
    rows = [
        {"cost": f"{law}, {given} max_cost", "policy": name}
        | {f"{n} episodes": pass_rate(law, n, share, tests, max_cost) for n in sizes}
        for name, share, tests in (("just over", 0.9999, 2000), ("at half the limit", 2, 200))
        for given, max_cost in (("with", MOST), ("without", np.inf))
        for law in LAWS
    ]
    rows += [
        {"cost": f"a limit of the kind {kind}", "policy": "just over"}
        | {f"{n} episodes": rate(n, 2000) for n in sizes}
        for kind, rate in KINDS.items()
    ]
    tables.write("coverage", rows, 3)
