"""Small problems of every kind, drawn at random. Each claim of `solve` is checked by an independent linear program."""

import collections
from dataclasses import replace
from typing import Any

import numpy as np
import tables
from scipy import optimize, sparse

from exact.reference import Tables, evaluated, occupancy, program
from exact.trials import run
from safe_acrobot.agents.exact import ConvergenceError, InfeasibleError, Solution, TabularCMDP, solve

CRITERIA = "discounted", "until the end", "horizon", "average"
MASKS = "none", "allowed", "-inf", "a huge reward", "a huge cost", "an outlier"
OUTCOMES = "optimal", "infeasible", "unbounded", "cannot end", "no stationary optimum", "unsolved", "false"
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
STATUSES = {0: "optimal", 2: "infeasible", 3: "unbounded"}


def _transitions(rng: np.random.Generator, states: int, actions: int) -> np.ndarray:
    weights = np.zeros((states * actions, states))
    most = rng.choice([1, 2, 3, states])
    for row in weights:
        targets = rng.integers(states, size=rng.integers(1, most + 1))
        row[targets] = rng.integers(1, 10, len(targets))
    return weights / weights.sum(1, keepdims=True)


def _limits(rng: np.random.Generator, drawn: Tables) -> np.ndarray:
    """Around what a random policy spends, or the least that any does."""
    assert drawn.allowed is not None
    shape = (drawn.horizon, *drawn.rewards.shape) if drawn.horizon else drawn.rewards.shape
    policy = rng.uniform(0.05, 1, shape) * np.where(drawn.allowed.any(1, keepdims=True), drawn.allowed, 1)
    try:
        limits = evaluated(drawn, policy / policy.sum(-1, keepdims=True))[1]
    except np.linalg.LinAlgError:
        limits = rng.normal(size=len(drawn.costs))
    limits = np.clip(limits, -1e5, 1e5).round(6)
    for k, kind in enumerate(
        rng.choice(
            ["random", "loose", "none", "least", "under", "zero"],
            len(limits),
            p=[0.5, 0.1, 0.05, 0.2, 0.1, 0.05],
        )
    ):
        if kind in ("least", "under"):
            least = optimum(replace(drawn, rewards=-drawn.costs[k]))[1]
            limits[k] = limits[k] if least is None else -least - (kind == "under") * 0.01 * (1 + abs(least))
        limits[k] = {"loose": abs(limits[k]) * 3 + 1, "none": np.inf, "zero": 0.0}.get(kind, limits[k])
    return np.where(np.abs(limits) < 1e-9, 0.0, limits)


def draw(rng: np.random.Generator, criterion: str, mask: str) -> Tables:
    """In units of about 1."""
    states, actions, count = (int(rng.integers(*ends)) for ends in ((2, 13), (2, 5), (1, 4)))
    rows = _transitions(rng, states, actions)
    lows = rng.choice([-1, 0], count + 1)[:, None, None]
    rewards, *rest = rng.uniform(lows, 1, (count + 1, states, actions)).round(rng.choice([0, 1, 6]))
    costs = np.array(rest)
    allowed = rng.random((states, actions)) < (1 if mask == "none" else 0.7)
    allowed[np.arange(states), rng.integers(actions, size=states)] = True
    if mask == "-inf" and rng.random() < 0.3:
        allowed[rng.integers(states - 1)] = False
    if criterion == "until the end":
        rewards -= rng.choice([0, 1])
        rows[-actions:], rewards[-1], costs[:, -1] = np.eye(states)[-1], 0, 0
        rows[0], rewards[:-1, 0] = (rows[0] + np.eye(states)[-1]) / 2, -0.5
        allowed[:, 0] |= allowed.any(1)  # so that no other state is an end
    rewards[0, allowed[0].argmax()] = rewards[0, allowed[0].argmax()] or 0.5
    gammas = {"discounted": [0, 0.5, 0.9, 0.99, 0.9999], "horizon": [1, 1, 0.9]}.get(criterion, [1])
    start = np.eye(states)[0] if rng.random() < 0.5 else rng.dirichlet(np.ones(states))
    horizon = int(rng.choice([1, 2, 5, 30])) if criterion == "horizon" else None
    free = np.full(count, np.inf)
    drawn = Tables(
        rows, rewards, costs, free, float(rng.choice(gammas)), start, horizon, criterion == "average", allowed
    )
    drawn = replace(drawn, limits=_limits(rng, drawn))
    if mask == "an outlier":  # large, but an ordinary number all the same
        drawn = replace(drawn, rewards=rewards - 1e6 * ~allowed, allowed=allowed | True)
        if drawn.is_episodic:
            drawn.rewards[-1] = 0
    return drawn


def _within_reach(drawn: Tables) -> np.ndarray | None:
    """The actions that an episode can use and still end, or None if one may never end."""
    assert drawn.allowed is not None
    moves = drawn.rows.reshape(*drawn.rewards.shape, -1) > 0
    allowed = drawn.allowed
    for _ in moves:
        can_end = np.arange(len(moves)) == len(moves) - 1
        for _ in moves:
            can_end |= (allowed & (moves & can_end).any(2)).any(1)
        allowed = allowed & ~(moves & ~can_end).any(2)
    reached = drawn.start > 0
    for _ in moves:
        reached |= moves[reached[:, None] & allowed].any(0)
    return None if (reached & ~can_end).any() else allowed & reached[:, None]


def optimum(drawn: Tables, slack: float = 0.0) -> tuple[str, float | None]:
    if drawn.is_episodic:
        if (allowed := _within_reach(drawn)) is None:
            return "cannot end", None
        drawn = replace(drawn, allowed=allowed)
    loosened = program(replace(drawn, limits=drawn.limits + slack))
    for method, presolve in ("highs-ds", False), ("highs-ipm", False), ("highs-ds", True):
        result = optimize.linprog(**loosened, method=method, options={**TOLERANCES, "presolve": presolve})
        if result.status in STATUSES:
            break
    return STATUSES.get(result.status, "unknown"), -result.fun if result.success else None


def _stated(rng: np.random.Generator, drawn: Tables, mask: str, units: np.ndarray) -> TabularCMDP:
    """As a user might give it."""
    assert drawn.allowed is not None
    rewards, costs = units[0] * drawn.rewards, units[1:, None, None] * drawn.costs
    keywords: dict[str, Any] = {"horizon": drawn.horizon, "average": drawn.average}
    huge = rng.choice([1e15, 1e20, 1e30])
    if mask == "a huge cost" and np.isfinite(drawn.limits[0]) and drawn.limits[0]:
        costs[0, ~drawn.allowed] = huge * max(1, units[1])
    elif mask in ("-inf", "a huge reward"):
        rewards[~drawn.allowed] = -np.inf if mask == "-inf" else -huge * max(1, units[0])
    else:
        keywords["allowed"] = drawn.allowed
    rows = sparse.csr_array(drawn.rows) if rng.random() < 0.5 else drawn.rows.reshape(*rewards.shape, -1)
    return TabularCMDP(rows, rewards, costs, units[1:] * drawn.limits, drawn.gamma, drawn.start, **keywords)


def _fault(drawn: Tables, solution: Solution, units: np.ndarray) -> str | None:
    assert drawn.allowed is not None
    visits = occupancy(drawn, solution.policy)
    value, costs = evaluated(drawn, solution.policy)
    earnings = (visits * np.abs(drawn.rewards)).sum() + 1e-3
    sizes = np.array([(visits * np.abs(cost)).sum() for cost in drawn.costs]) + 1e-3
    status, best = optimum(drawn)
    checks = {
        "its value": abs(value - solution.value / units[0]) <= 1e-6 * earnings,
        "its costs": (np.abs(costs - solution.costs / units[1:]) <= 1e-6 * sizes).all(),
        "its occupancy": np.allclose(
            visits[..., :-1, :], solution.occupancy[..., :-1, :], 1e-6, 1e-8 * visits.sum()
        ),
        "the limits": (costs <= drawn.limits + 2e-6 * sizes).all(),
        "the mask": (visits * ~drawn.allowed).sum() <= 1e-12,
        "boundedness": status != "unbounded",
        "its gap": best is None or best <= value + solution.gap / units[0] + 1e-8 * earnings,
        "the size of its gap": solution.gap / units[0]
        <= 2e-6 * earnings + 1e-4 * visits.sum() * (drawn.gamma > 0.999),
    }
    return next((name for name, holds in checks.items() if not holds), None)


def trial(seed: int) -> dict[str, Any]:
    """The outcome for one problem. A "false" one has its cause in `detail`."""
    rng = np.random.default_rng(seed)
    criterion, mask = CRITERIA[seed % 4], rng.choice(MASKS)
    drawn = draw(rng, criterion, mask)
    units = 10.0 ** rng.integers(-9, 10, 1 + len(drawn.costs))
    row = {"seed": seed, "criterion": criterion, "mask": mask, "extra states": False}
    try:
        solution = solve(_stated(rng, drawn, mask, units), method=rng.choice(["auto", "auto", "lp"]))
    except ConvergenceError as error:
        claim = "no stationary optimum" if "no stationary" in str(error) else "unsolved"
        return row | {"outcome": claim, "detail": str(error)}
    except ValueError as error:
        claim = "unbounded" if "no finite answer" in str(error) else "infeasible"
        claim = "cannot end" if "must end" in str(error) else claim
        is_known = (
            isinstance(error, InfeasibleError) or claim != "infeasible" or "no allowed action" in str(error)
        )
        truth = optimum(replace(drawn, rewards=drawn.rewards * (claim == "unbounded")), 1e-9)[0]
        is_true = is_known and (truth == claim or (truth, claim) == ("cannot end", "infeasible"))
        return row | {"outcome": claim if is_true else "false", "detail": f"{truth}: {error}"}
    fault = _fault(drawn, solution, units)
    mixed = (solution.policy.max(-1) < 1).sum() > np.isfinite(drawn.limits).sum()
    return row | {"outcome": "false" if fault else "optimal", "detail": fault, "extra states": bool(mixed)}


if __name__ == "__main__":
    trials = run(trial, 5000, 200_000, __doc__)
    rows = []
    for criterion in CRITERIA:
        group = [each for each in trials if each["criterion"] == criterion]
        counts = collections.Counter(each["outcome"] for each in group)
        extra = {"randomises in over K states": sum(each["extra states"] for each in group)}
        rows.append({"criterion": criterion} | {outcome: counts[outcome] for outcome in OUTCOMES} | extra)
    tables.write("exact-generated", rows)
    print(*rows, sep="\n")
