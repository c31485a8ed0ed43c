"""The default method: column generation, after Dantzig and Wolfe.

The optimum is a mixture of at most K + 1 deterministic policies, or with γ = 1 of those and loops. The best mixture of
those found so far puts prices on the costs, and planning at those prices finds the next, or proves that none is left.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from safe_acrobot.agents.exact.tabular.methods import rules
from safe_acrobot.agents.exact.tabular.methods.mixture import Unbounded
from safe_acrobot.agents.exact.tabular.methods.pool import Pool
from safe_acrobot.agents.exact.tabular.proof import RELATIVE, Answer, Proof
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError

# Prices oscillate from round to round, so the search is this far back towards the best so far.
STABILIZATION = 0.5


def _search(pool: Pool, proof: Proof, max_iterations: int) -> tuple[int, float, bool]:
    """Returns the iterations, the allowed gap, and whether the mixture is within it."""
    model = pool.model
    centre = None
    lowest = np.inf
    lead = np.inf
    for iteration in range(1, max_iterations + 1):
        value, prices = pool.mixture.most_value()
        allowed = proof.allowed_gap(float(pool.mixture.weights @ pool.earnings))
        if (gap := max(0.0, proof.upper_bound - value)) <= allowed / 2:
            break
        if np.isfinite(gap):
            proof.note(iteration, gap, 0.0)
        closing = lead <= allowed / 4
        search = prices if centre is None or closing else prices + STABILIZATION * (centre - prices)
        multipliers = search / model.sizes
        to_beat = np.inf if closing else value - float(multipliers @ model.limits)
        proof.bound(
            multipliers, allowed / 8 if closing else min(gap, lead, allowed / RELATIVE) / 1000, to_beat
        )
        entry = pool.add(proof.planner.column())
        if entry.is_loop:
            if pool.mixture.most_value()[1].tolist() != prices.tolist():
                continue
            if closing:
                break
            lead = 0.0
            continue
        if (dual := entry.value - search @ entry.excess) < lowest or closing:
            centre = search
            lowest = dual
        useful = entry.value - prices @ entry.excess - value > allowed / 4
        if closing and not useful:
            break
        lead = max(dual - value, allowed) if useful and (closing or lowest - value > allowed / 4) else 0.0
    return iteration, allowed, proof.upper_bound - value <= allowed


def generate(pool: Pool, proof: Proof, max_iterations: int) -> Answer:
    """`pool` must hold a mixture that is within the limits."""
    model = pool.model
    try:
        iterations, allowed, is_optimal = _search(pool, proof, max_iterations)
    except Unbounded as direction:
        occupancy = pool.occupancy()
        if not model.loop_rounding:
            raise ConvergenceError("rounding stopped the search for the best mixture") from None
        candidates = occupancy, *rules.with_detours(model, occupancy)
        elsewhere = model.table(proof.planner.actions)
        proof.refuse_unbounded(
            [rules.policy_from(each, elsewhere) for each in candidates], pool.occupancy(direction.weights)
        )
    occupancy = pool.occupancy()
    fallback = model.table(proof.planner.actions)

    def before_the_long_run() -> np.ndarray:
        passing = pool.occupancy(passing=True)
        return np.where(passing.any(-2, keepdims=True), passing, fallback)

    def policies() -> Iterator[np.ndarray]:
        first = before_the_long_run()
        if is_optimal:
            with contextlib.suppress(Unbounded):
                yield rules.policy_from(
                    rules.vertex(pool, proof.planner, allowed / 4), before_the_long_run(), len(model.limits)
                )
        yield rules.policy_from(occupancy, first)
        if model.loop_rounding:
            yield from (rules.policy_from(each, first) for each in rules.with_detours(model, occupancy))

    answer = rules.first_proven(proof, policies(), iterations, "columns")
    if answer is None:
        raise ConvergenceError("gamma is 1, and the best policy found does not end its episodes")
    if is_optimal and model.problem.average and not answer.is_proven:
        raise ConvergenceError(
            f"no stationary policy was found that reaches the optimum of {proof.upper_bound:.7g}. It may need to "
            "divide its time between states that it never or hardly moves between. Give a horizon, or a gamma below 1",
            answer.solution,
        )
    return answer
