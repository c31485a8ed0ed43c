"""Tabular AR-CPO and PDO: Algorithms 2 and 1, with exact inner solves."""

from collections.abc import Callable

import numpy as np

from safe_acrobot.agents.duals import AcceleratedDual, theorem_parameters
from safe_acrobot.agents.exact.dynamics import Dynamics
from safe_acrobot.agents.exact.feasibility import slater_margin
from safe_acrobot.agents.exact.inner import OPTIMIZERS
from safe_acrobot.agents.exact.linear_program import linear_program
from safe_acrobot.agents.exact.problem import TabularCMDP
from safe_acrobot.agents.exact.schedules import Adaptive, Fixed, Subgradient, unmet
from safe_acrobot.agents.exact.solution import ConvergenceError, Proof, Solution
from safe_acrobot.agents.settings import check_choice, check_positive

COOLING = 3.0  # the adaptive schedule divides τ by this at each stage
MAX_ITERATIONS = {"adaptive": 10**5, "pdo": 10**6, "theorem": 10**7}
Progress = Callable[[int, float, float], None]


def theorem_dual(dynamics: Dynamics, epsilon: float, temperature: float) -> Fixed:
    """Theorem 1's constants, with the bound on L_ν that always holds."""
    horizon, count = 1 / (1 - dynamics.gamma), len(dynamics.limits)
    margin = slater_margin(dynamics, near_best=True)
    if margin <= 1e-9 * dynamics.cost_ranges.max() * horizon:
        raise ValueError(
            'schedule="theorem" needs a policy that is strictly within every limit, and there is none'
        )
    bound = dynamics.reward_range * horizon / margin  # B
    regularization = epsilon / (
        2 * count * bound * max(1, bound)
    )  # μ: its violation μλ and bias μλ² are under ε/2
    smoothness = (
        2 * np.square(dynamics.costs).max((1, 2)).sum() * (horizon + 1) * horizon**2 / temperature
        + regularization
    )
    return Fixed(count, theorem_parameters(smoothness, regularization, 2 * bound))


def solve(
    problem: TabularCMDP,
    epsilon: float = 1e-3,
    method: str = "arcpo",
    optimizer: str = "npg",
    schedule: str = "adaptive",
    *,
    step_size: float | None = None,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """A policy whose proven gap and summed violation are both at most `epsilon`.

    `method` is "arcpo", "pdo" or "lp"; `optimizer` is "npg" or "softq"; AR-CPO's `schedule` is "adaptive"
    or "theorem". `step_size` fixes PDO's η. `progress` is called with (iteration, gap, violation).
    Raises `InfeasibleError`, or `ConvergenceError` after `max_iterations`.
    """
    check_choice("method", method, ("arcpo", "pdo", "lp"))
    check_choice("optimizer", optimizer, tuple(OPTIMIZERS))
    check_choice("schedule", schedule, ("adaptive", "theorem"))
    check_positive(epsilon=epsilon, max_iterations=max_iterations, step_size=step_size)
    if step_size is not None and method != "pdo":
        raise ValueError('step_size is for method="pdo" alone')
    dynamics = Dynamics(problem)
    slater_margin(dynamics)
    proof = Proof(problem, dynamics, epsilon)
    if method == "lp":
        solution = _solve_linear(proof)
    else:
        kind = "adaptive" if not len(dynamics.limits) else "pdo" if method == "pdo" else schedule
        solution = _Rounds(proof, optimizer, kind, step_size).run(
            int(max_iterations or MAX_ITERATIONS[kind]), progress
        )
    if max(solution.gap, solution.violation) > epsilon:
        raise ConvergenceError(
            f"after {solution.iterations:,} iterations the gap is {solution.gap:.3g} and the violation "
            f"{solution.violation:.3g}, where epsilon is {epsilon:g}: raise epsilon or max_iterations",
            solution,
        )
    return solution


def _solve_linear(proof: Proof) -> Solution:
    tolerance = float(np.clip(proof.epsilon * 1e-4, 1e-10, 1e-7))
    result = linear_program(
        proof.problem, primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance
    )
    if not result.success:
        raise ConvergenceError(f"HiGHS failed: {result.message}")
    proof.bound(np.maximum(-result.ineqlin.marginals, 0))
    occupancy = np.maximum(result.x, 0).reshape(proof.problem.rewards.shape).T
    return proof.solution(occupancy, proof.dynamics.uniform, int(result.nit), 0)


class _Rounds:
    def __init__(self, proof: Proof, optimizer: str, kind: str, step_size: float | None) -> None:
        dynamics = self.dynamics = proof.dynamics
        self.proof, self.inner, self.horizon = (
            proof,
            OPTIMIZERS[optimizer](dynamics),
            1 / (1 - dynamics.gamma),
        )
        self.units, ranges = dynamics.reward_range / dynamics.cost_ranges, dynamics.cost_ranges * self.horizon
        # At this τ the entropy of a whole run is worth at most ε / 4.
        self.temperature = self.coldest = proof.epsilon / (
            4 * self.horizon * np.log(max(2, dynamics.shape[0]))
        )
        self.halves_step = kind == "pdo" and step_size is None
        self.dual: AcceleratedDual
        if kind == "adaptive":
            self.dual, self.temperature = (
                Adaptive(self.units, ranges),
                max(0.1 * dynamics.reward_range, self.coldest),
            )
        elif kind == "pdo":
            self.dual = Subgradient(len(ranges), step_size or self.units / ranges)
        else:
            self.dual = theorem_dual(dynamics, proof.epsilon, self.temperature)

    def run(self, max_iterations: int, progress: Progress | None) -> Solution:
        dynamics, proof, dual, epsilon = self.dynamics, self.proof, self.dual, self.proof.epsilon
        output, occupancy, next_proof = np.zeros(dynamics.shape), None, 1.0
        span = dynamics.reward_range * self.horizon
        error, finest = span, epsilon * min(1.0, self.units.min(initial=1.0))
        for iteration in range(1, max_iterations + 1):
            multipliers, accuracy = dual.multipliers, max(error, finest) / span / 100  # step 4
            rewards = dynamics.rewards - dynamics.penalty(multipliers)
            policy, q = self.inner.solve(
                rewards, self.temperature, 10 * accuracy * self.temperature
            )  # step 5
            occupancy = dynamics.occupancy(policy, occupancy, accuracy * self.horizon)
            excess = dynamics.totals(occupancy)[1] - dynamics.limits
            output += dual.update(excess) * (occupancy - output)  # steps 6 to 10

            value, costs = dynamics.totals(output)
            error = min(span, unmet(multipliers, costs - dynamics.limits, self.units))
            if isinstance(dual, Adaptive):
                self._end_stage(dual, multipliers, q, occupancy, value, costs)
            elif iteration >= next_proof:
                proof.bound(multipliers)
                proof.bound(dual.average)
            gap, violation = proof.errors(value, costs)
            if iteration >= next_proof:
                next_proof = iteration * 1.02
                proof.history.append((iteration, gap, violation))
                if progress:
                    progress(iteration, gap, violation)
            if max(gap, violation) <= epsilon:
                solution = proof.solution(output, policy, iteration, self.inner.iterations)
                if max(solution.gap, solution.violation) <= epsilon:
                    return solution
            if self.halves_step and dual.round > 2000 and gap > violation and isinstance(dual, Subgradient):
                dual.step_size = dual.step_size / 2  # its gap is of the order of its step
                dual.restart(dual.dual)
        proof.bound(multipliers)
        return proof.solution(output, policy, max_iterations, self.inner.iterations)

    def _end_stage(
        self,
        dual: Adaptive,
        multipliers: np.ndarray,
        q: np.ndarray,
        occupancy: np.ndarray,
        value: float,
        costs: np.ndarray,
    ) -> None:
        """Lower τ once the entropy, not the multipliers, is what keeps the gap open."""
        proof, excess = self.proof, costs - self.dynamics.limits
        regret = float(np.vdot(occupancy, q.max(0) - q))  # about what the entropy costs
        close = (
            proof.errors(value, costs)[1] <= proof.epsilon and abs(multipliers @ excess) <= proof.epsilon / 2
        )
        if close or unmet(multipliers, excess, self.units) <= regret > proof.epsilon:
            proof.bound(multipliers, regret / 10)
            if self.temperature > self.coldest:
                self.temperature = max(self.temperature / COOLING, self.coldest)
                dual.restart(multipliers)
                dual.curvature *= COOLING
