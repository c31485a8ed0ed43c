"""From an occupancy measure to a policy, and to one that randomises in no more states than there are limits.

A mixture of K + 1 policies may randomise wherever they differ. Where actions tie, as at most steps of a long horizon,
that is in many states. A slight preference among those actions leaves one optimum, which is a vertex of the linear
program, and so randomises in at most K.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from safe_acrobot.agents.exact.tabular.endings import Endless
from safe_acrobot.agents.exact.tabular.methods.pool import Pool
from safe_acrobot.agents.exact.tabular.model import Model, Planner
from safe_acrobot.agents.exact.tabular.proof import Answer, Proof

UNSEEN = 1e-200  # visits
NEGLIGIBLE = 1e-13  # of all the visits
# Shares of the episodes, to be sent to a loop which the optimum uses but never enters.
DETOURS = 1e-2, 2e-7, 2e-8
ROUNDS_EACH = 100  # for each limit


def _minorities(occupancy: np.ndarray) -> np.ndarray:
    """For each state, the visits that do not take its commonest action."""
    return (occupancy.sum(-2) - occupancy.max(-2)).ravel()


def _is_rule(pool: Pool, contested: np.ndarray) -> bool:
    """Whether the mixture randomises in no more of these states than there are limits."""
    weights = pool.mixture.weights
    occupancy = np.zeros((pool.model.shape[-2], len(contested)))
    for index in pool.mixture.basic:
        column = pool.columns[index]
        occupancy[column.actions.ravel()[contested], np.arange(len(contested))] += (
            weights[index] * column.visits.ravel()[contested]
        )
    return bool(
        np.sort(_minorities(occupancy))[::-1][len(pool.model.limits) :].sum()
        <= NEGLIGIBLE * pool.model.horizon
    )


def policy_from(occupancy: np.ndarray, elsewhere: np.ndarray, most: int | None = None) -> np.ndarray:
    """It follows the table `elsewhere` where it is never seen, and randomises in the `most` states that matter most."""
    table = np.where(occupancy.sum(-2, keepdims=True) > UNSEEN, occupancy, elsewhere)
    policy = table / table.sum(-2, keepdims=True)
    if most is None:
        return policy
    minorities = np.where(occupancy.sum(-2).ravel() > UNSEEN, 1.0, UNSEEN) * _minorities(table)
    mixed = np.zeros(len(minorities), bool)
    candidates = np.flatnonzero(minorities)
    mixed[candidates[np.argsort(-minorities[candidates])[:most]]] = True
    commonest = np.arange(table.shape[-2])[:, None] == table.argmax(-2, keepdims=True)
    return np.where(mixed.reshape(*table.shape[:-2], 1, -1), policy, commonest)


def with_detours(model: Model, occupancy: np.ndarray) -> list[np.ndarray]:
    """With γ = 1: a trace of a policy that goes everywhere is mixed in."""
    detour = model.evaluate(model.allowed / model.allowed.sum(0))[0]
    return [
        occupancy + share * min(1.0, model.horizon / detour.sum()) * (detour - occupancy) for share in DETOURS
    ]


def vertex(pool: Pool, planner: Planner, budget: float) -> np.ndarray:
    """The occupancy of a mixture that loses at most `budget` of the value. It uses up the pool and the planner."""
    model = pool.model
    mixture = pool.mixture
    occupancy = pool.occupancy()
    columns = [pool.columns[index] for index in mixture.basic]
    used = np.any([model.table(column.actions) for column in columns], 0)
    contested = used.sum(-2, keepdims=True) > 1
    if _is_rule(pool, places := np.flatnonzero(contested)):
        return occupancy
    # The preference grows with the step and the state's number, so the rule tends to have thresholds.
    rng = np.random.default_rng(0)
    ramp = rng.uniform(1, 2, contested.shape).ravel().cumsum().reshape(contested.shape)
    preference = contested * ramp / ramp.max() * rng.random((model.shape[-2], 1))
    visits = max(float((contested * occupancy).sum()), 1e-3 * float(occupancy.sum()))
    # Advantages are small where rewards are not, so rounding does not hide the preference.
    prices = mixture.most_value()[1]
    advantages = planner.advantages(model.rewards - np.tensordot(prices / model.sizes, model.costs, 1))
    pool.revalue(used * (advantages + budget / visits * preference), prices)
    planner.restrict(used, next(column.actions for column in columns if not column.is_loop))
    for _ in range(ROUNDS_EACH * (len(model.limits) + 1)):
        value, prices = mixture.most_value()
        if _is_rule(pool, places):
            break
        planner.solve(model.priced(pool.rewards, prices / model.sizes), 1e-7 * budget)
        entry = pool.add(planner.column())
        if entry.value - prices @ entry.excess - (not entry.is_loop) * value <= 1e-12 * budget:
            break
    return pool.occupancy()


def first_proven(proof: Proof, policies: Iterator[np.ndarray], iterations: int, method: str) -> Answer | None:
    """The first of the policies that is as good as was asked, or else the last whose episodes end."""
    answer = None
    for policy in policies:
        with contextlib.suppress(Endless):
            answer = proof.judge(policy, iterations, proof.planner.evaluations, method)
            if answer.is_proven:
                break
    return answer
